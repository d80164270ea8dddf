# A toolchain that builds for 64-bit Windows on Debian. WINDOWS_PYTHON names the folder of a Windows
# Python 3.11, whose headers and import library it needs. .ci/matrix shows its use.
set(CMAKE_SYSTEM_NAME Windows)
set(CMAKE_SYSTEM_PROCESSOR AMD64)
set(CMAKE_CXX_COMPILER x86_64-w64-mingw32-g++-posix)

set(Python_INCLUDE_DIR "$ENV{WINDOWS_PYTHON}/include")
set(Python_LIBRARY "$ENV{WINDOWS_PYTHON}/libs/python311.lib")
set(PYBIND11_USE_CROSSCOMPILING ON)
set(PYTHON_MODULE_EXTENSION .cp311-win_amd64.pyd)
set(PYTHON_IS_DEBUG OFF)
set(PYTHON_MODULE_DEBUG_POSTFIX "")
