# The paper's system on its own channel, where the line of sight fades.
preset: paper
los_gain: rayleigh
methods:
  - {name: adaptive, scheme: adaptive}
  - {name: adaptive with spare slots, scheme: adaptive, spare_slots: 64}
  - {name: ia with ml, scheme: ia, t1: 5, t2: 5}
  - {name: ideal, scheme: ideal, max_paths: 1}
snr_db: [15]
trials: 1000
seed: 5200
