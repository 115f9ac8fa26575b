name: epi
# A series at ratio 1 is matched as it is. Raw data bring their own sampling.
ratio: ${pick:${data.name},{phantom:16,series:1,else:null}}
