defaults:
  - /file_schema@_here_
  - _self_

name: file
path: ???
columns: null
atoms: null
table: null
atom_axis: null
# A tolerance takes the place of the rank. With both null, atoms keep their full length.
rank: ${unless:${dictionary.tolerance},${pick:${preset},{scanner:8,paper:24,series:null}}}
tolerance: null
