name: cover_tree
epsilon: ${pick:${preset},{paper:0.4,else:0}}
stop: node
