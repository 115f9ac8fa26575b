name: none
iterations: 0
