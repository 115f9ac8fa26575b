# Jobs side by side on this machine; they share its cores equally. Needs the extra [joblib].
defaults:
  - joblib

n_jobs: 2
batch_size: 1
