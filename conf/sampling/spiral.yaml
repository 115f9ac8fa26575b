name: spiral
ratio: ${pick:${data.name},{phantom:16,series:16,else:null}}
