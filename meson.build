project(
  'spcg',
  'c',
  'cython',
  version: '0.1.0',
  meson_version: '>=1.2',
  default_options: ['c_std=c11', 'buildtype=release', 'warning_level=2'],
)

py = import('python').find_installation(pure: false)

subdir('src_c')

py.extension_module('_core', 'spcg/_core.pyx', dependencies: kernels, subdir: 'spcg', install: true)

install_subdir(
  'spcg',
  install_dir: py.get_install_dir(),
  exclude_files: ['_core.pyx'],
  exclude_directories: ['__pycache__', '_data/__pycache__', '_linalg/__pycache__', '_method/__pycache__', '_runtime/__pycache__', '_stats/__pycache__'],
  install_tag: 'python-runtime',
)
