defaults:
  - cover_tree
  - _self_

name: exhaustive
epsilon: 0
