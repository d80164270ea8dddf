# find_package(netfield CONFIG) defines netfield::kernels: the headers, and the flags they need.

# The kernels are C++20 with the vector extensions of GCC and Clang.
set(_netfield_oldest_GNU 11)
set(_netfield_oldest_Clang 14)
set(_netfield_oldest_AppleClang 14)
set(_netfield_oldest "${_netfield_oldest_${CMAKE_CXX_COMPILER_ID}}")
if(MSVC OR NOT _netfield_oldest OR CMAKE_CXX_COMPILER_VERSION VERSION_LESS _netfield_oldest)
  set(netfield_FOUND FALSE)
  string(CONCAT netfield_NOT_FOUND_MESSAGE
    "netfield needs GCC ${_netfield_oldest_GNU} or Clang ${_netfield_oldest_Clang} or later, and "
    "the C++ compiler is '${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}': set CXX to one "
    "of those. On Windows that is MinGW-w64's g++, with CMAKE_GENERATOR=Ninja.")
  return()
endif()
if(TARGET netfield::kernels)
  return()
endif()

# -fopenmp-simd reads the loop pragmas and links no runtime. The two -fno flags let loops with
# sqrt or a comparison vectorize; unlike -ffast-math they change no result.
set(_netfield_flags -fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=fast)
if(CMAKE_CXX_COMPILER_ID MATCHES Clang)
  list(APPEND _netfield_flags -Wno-pass-failed)  # the loop pragmas are only hints
elseif(MINGW)
  # GCC takes Windows' stack to be aligned for AVX, which it is not. And each inline function has a
  # section of its own, of which an ordinary object file holds too few.
  list(APPEND _netfield_flags -Wa,-muse-unaligned-vector-move -Wa,-mbig-obj)
endif()

get_filename_component(_netfield_include "${CMAKE_CURRENT_LIST_DIR}/../include" ABSOLUTE)
add_library(netfield::kernels INTERFACE IMPORTED)
set_target_properties(netfield::kernels PROPERTIES
  INTERFACE_INCLUDE_DIRECTORIES "${_netfield_include}"
  INTERFACE_COMPILE_FEATURES cxx_std_20
  INTERFACE_COMPILE_OPTIONS "$<$<COMPILE_LANGUAGE:CXX>:${_netfield_flags}>")
