project(
  'spcg',
  'c',
  version: '0.1.0',
  meson_version: '>=1.3',
  default_options: ['c_std=c11', 'buildtype=release', 'warning_level=2'],
)

compiler = meson.get_compiler('c')
if compiler.get_id() == 'msvc'
  error(
    'MSVC cannot build the kernels of spcg, which use the vector extensions of GCC and Clang.',
    'Install Clang (LLVM), and set CC=clang-cl.',
  )
elif compiler.get_id() == 'gcc' and host_machine.system() == 'windows'
  error(
    'GCC for Windows misaligns AVX registers on the stack (its bug 54412), so the kernels of',
    'spcg would crash. Install Clang (LLVM), and set CC=clang-cl.',
  )
endif

add_languages('cython', native: false)
py = import('python').find_installation(pure: false)

subdir('src_c')

# Free-threaded Python has no stable ABI.
stable_abi = py.get_variable('Py_GIL_DISABLED', 0) == 1 ? '' : '3.11'
foreach name, needs : {'_core': [kernels], '_arrow': []}
  py.extension_module(
    name,
    'spcg' / name + '.pyx',
    dependencies: needs,
    limited_api: stable_abi,
    subdir: 'spcg',
    install: true,
  )
endforeach

# Listed when the build is set up, as Meson has no pattern for a folder's name.
list_caches = '''
import os, sys
for folder, _, _ in os.walk(sys.argv[1]):
    print(os.path.relpath(os.path.join(folder, "__pycache__"), sys.argv[1]))
'''
package = meson.current_source_dir() / 'spcg'
caches = run_command(py, '-c', list_caches, package, check: true).stdout().split()
install_subdir(
  'spcg',
  install_dir: py.get_install_dir(),
  exclude_files: ['_arrow.pyx', '_core.pyx', '_many.pxi'],
  exclude_directories: caches,
  install_tag: 'python-runtime',
)
