// Numbers of about 32 digits, as the unevaluated sum of two doubles (Dekker's arithmetic). It needs
// every operation to round once, as it does without fast-math and fused multiply-add.
#pragma once

namespace paulitrain {

struct DoubleDouble {
  double high;
  double low = 0.0;
};

inline DoubleDouble exact_sum(double a, double b) {
  const double sum = a + b;
  const double from_b = sum - a;
  return {sum, (a - (sum - from_b)) + (b - from_b)};
}

inline DoubleDouble exact_product(double a, double b) {
  // Veltkamp's split into halves whose products are exact.
  const auto split = [](double x) {
    const double scaled = (0x1p27 + 1.0) * x;
    const double high = scaled - (scaled - x);
    return DoubleDouble{high, x - high};
  };
  const DoubleDouble x = split(a);
  const DoubleDouble y = split(b);
  const double product = a * b;
  return {product, ((x.high * y.high - product) + x.high * y.low + x.low * y.high) + x.low * y.low};
}

inline DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
  const DoubleDouble sum = exact_sum(a.high, b.high);
  return exact_sum(sum.high, sum.low + (a.low + b.low));
}

inline DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
  const DoubleDouble product = exact_product(a.high, b.high);
  return {product.high, product.low + (a.high * b.low + a.low * b.high)};
}

// One Newton step from the reciprocal in double.
inline DoubleDouble reciprocal(DoubleDouble a) {
  const double guess = 1.0 / a.high;
  const DoubleDouble nearly_one = a * DoubleDouble{guess};
  return {guess, guess * ((1.0 - nearly_one.high) - nearly_one.low)};
}

}  // namespace paulitrain
