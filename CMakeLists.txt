cmake_minimum_required(VERSION 3.20...4.0)
project(netfield LANGUAGES CXX)

# The kernels' headers and flags, as other projects get them.
find_package(netfield CONFIG REQUIRED
  PATHS ${PROJECT_SOURCE_DIR}/cpp/cmake NO_DEFAULT_PATH NO_CMAKE_FIND_ROOT_PATH)

option(NETFIELD_WERROR "Treat compiler warnings as errors" OFF)
option(NETFIELD_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)  # there are none, and Clang's scanner is a separate package
set(CMAKE_NO_SYSTEM_FROM_IMPORTED ON)  # which would hide the warnings in our own headers
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)  # the kernels are headers, so there is nothing to gain

if(CMAKE_CROSSCOMPILING)  # Python_EXECUTABLE is then the builder's own, which only runs Cython
  find_package(Python 3.11 REQUIRED COMPONENTS Development.Module)
  set(Python_SOABI ${SKBUILD_SOABI})
else()
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
endif()
if(MINGW)
  add_compile_definitions(MS_WIN64=)  # which Python's headers before 3.12 define only for MSVC
  add_link_options(-static)  # Windows has none of GCC's libraries
endif()
find_package(pybind11 CONFIG REQUIRED)

add_library(kernels INTERFACE)
target_link_libraries(kernels INTERFACE netfield::kernels)
target_compile_options(kernels INTERFACE -Wall -Wextra $<$<BOOL:${NETFIELD_WERROR}>:-Werror>)
if(NETFIELD_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(kernels INTERFACE ${sanitizers} -O1 -fno-omit-frame-pointer)
  target_link_options(kernels INTERFACE ${sanitizers})
endif()

# cpp/bindings/NAME.cpp defines netfield.kernels._core.NAME. Ten seconds of any unit's build go to
# pybind11, so the files are dealt, the slowest first, into no more units than there are cores.
set(bindings lattice hidden_markov glasso lasso exact histories latent cells autologistic optimize core)
list(TRANSFORM bindings REPLACE "(.+)" "cpp/bindings/\\1.cpp")
cmake_host_system_information(RESULT cores QUERY NUMBER_OF_LOGICAL_CORES)
foreach(source IN LISTS bindings)
  list(FIND bindings ${source} place)
  math(EXPR unit "${place} % ${cores}")
  set_source_files_properties(${source} PROPERTIES UNITY_GROUP unit${unit})
endforeach()
pybind11_add_module(_core ${bindings})
set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
target_link_libraries(_core PRIVATE kernels)
install(TARGETS _core DESTINATION netfield/kernels)

set(blas_pyx ${PROJECT_SOURCE_DIR}/src/netfield/kernels/_blas.pyx)
add_custom_command(
  OUTPUT _blas.cpp
  COMMAND ${Python_EXECUTABLE} -m cython --cplus -3 -X freethreading_compatible=True
          ${blas_pyx} -o _blas.cpp
  DEPENDS ${blas_pyx})
python_add_library(_blas MODULE WITH_SOABI ${PROJECT_BINARY_DIR}/_blas.cpp)
target_include_directories(_blas PRIVATE cpp/include)
install(TARGETS _blas DESTINATION netfield/kernels)

install(DIRECTORY cpp/include cpp/cmake DESTINATION netfield)
