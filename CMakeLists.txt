cmake_minimum_required(VERSION 3.18...4.1)
project(paulitrain LANGUAGES CXX)

option(PAULITRAIN_OPENMP "Use OpenMP where the compiler has it; otherwise std::thread" ON)
option(PAULITRAIN_WERROR "Treat compiler warnings as errors" OFF)
option(PAULITRAIN_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

include_directories(cpp)
if(MSVC)
  add_compile_options(/W3)
else()
  # Fused multiply-add would make results depend on the instruction set. The last three options
  # let more loops be vectorised, and change no result.
  add_compile_options(-Wall -Wextra -Wshadow -ffp-contract=off -fopenmp-simd -fno-trapping-math
                      -fno-math-errno)
  if(PAULITRAIN_WERROR)
    add_compile_options(-Werror)
  endif()
endif()
if(PAULITRAIN_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -O1)
  add_link_options(-fsanitize=address,undefined)
endif()

file(GLOB sources CONFIGURE_DEPENDS cpp/*/*.cpp)
list(FILTER sources EXCLUDE REGEX "cpp/bindings/[^/]*$|pauli/kernels\\.cpp$")
add_library(native OBJECT ${sources})
target_link_libraries(native PUBLIC Threads::Threads)

# Parsing pybind11 is most of the build, so the bindings are compiled as one unit.
file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
pybind11_add_module(_core NO_EXTRAS ${bindings})
set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_link_libraries(_core PRIVATE native)
if(NOT MSVC)
  target_compile_options(_core PRIVATE $<IF:$<BOOL:${PAULITRAIN_SANITIZE}>,-O0,-O2>)
endif()

# The hot loops are compiled once per instruction set, each copy in its own namespace.
function(add_kernels level)
  add_library(kernels_${level} OBJECT cpp/pauli/kernels.cpp)
  target_compile_definitions(kernels_${level} PRIVATE PAULITRAIN_LEVEL=${level})
  target_compile_options(kernels_${level} PRIVATE ${ARGN})
  target_link_libraries(_core PRIVATE kernels_${level})
endfunction()

add_kernels(baseline)
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #if !defined(__x86_64__) || !defined(__GNUC__)
  #error
  #endif
  int main() {}" PAULITRAIN_X86)
if(PAULITRAIN_X86)
  add_kernels(avx2 -mavx2 -mpopcnt)
  add_kernels(avx512 -mavx512f -mavx512dq -mpopcnt)
  target_compile_definitions(native PRIVATE PAULITRAIN_X86)
endif()

if(PAULITRAIN_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(native PUBLIC OpenMP::OpenMP_CXX)
  endif()
endif()

install(TARGETS _core DESTINATION paulitrain)
