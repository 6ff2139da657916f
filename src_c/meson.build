# Each kernel is written once and compiled for every instruction set; dispatch.c picks one.
instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx2', '-mfma', '-mavx512f'],
  }
endif

kernel_sources = files(
  'fits/groups.c',
  'fits/solve.c',
  'fits/take.c',
  'fits/windows.c',
  'fwht/fwht.c',
  'gram/by_columns.c',
  'gram/by_rows.c',
  'gram/sparse_gram.c',
  'kernels.c',
  'product/by_columns.c',
  'product/by_entries.c',
  'product/by_rows.c',
  'product/by_tile.c',
  'product/column_sums.c',
  'product/product.c',
  'product/row_norms.c',
  'qr/reflect.c',
  'qr/small.c',
  'qr/triangle.c',
  'rows/expand.c',
  'rows/screen.c',
  'rows/tile.c',
  'sketch/fold.c',
  'sketch/sketch.c',
  'sketch/srht.c',
  'table/groups.c',
  'table/levels.c',
  'table/table.c',
)

# ISO C mode turns fused multiply-add off, and errno keeps sqrt from being vectorised. It also
# hides madvise.
kernel_args = ['-D_DEFAULT_SOURCE']
foreach flag : ['-ffp-contract=fast', '-fno-math-errno']
  kernel_args += compiler.get_id() == 'clang-cl' ? '/clang:' + flag : flag
endforeach

kernel_libraries = []
foreach name, flags : instruction_sets
  arguments = kernel_args + flags + ['-DSPCG_ISA=' + name]
  options = {
    'gnu_symbol_visibility': 'hidden',
    'include_directories': include_directories('.'),
    'pic': true,
  }
  single = static_library(
    'single_' + name, 'fwht/fwht.c', c_args: arguments + ['-DSPCG_SINGLE'], kwargs: options
  )
  kernel_libraries += static_library(
    'kernels_' + name, kernel_sources, c_args: arguments, link_with: single, kwargs: options
  )
endforeach

kernels = declare_dependency(
  sources: files('dispatch.c'),
  include_directories: include_directories('.'),
  link_with: kernel_libraries,
  dependencies: compiler.find_library('m', required: false),
)
