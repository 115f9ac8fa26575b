name: cover_tree
epsilon: ${pick:${preset},{paper:0.4,scanner:0.05,else:0}}
stop: node
