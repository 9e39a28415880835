# Calibration written by phaser-testbed: what each element and channel does to a signal.
format_version: 2
origin: simulated
date: '2026-12-24T18:52:03Z'
frequency_hz: 10000000000.0
gain_db: 30.0
angles_deg: [0.0]
phase_sign: 1
elements:
- {gain_db: 1.35, phase_deg: -3.21}
- {gain_db: -0.81, phase_deg: 41.41}
- {gain_db: -0.16, phase_deg: -42.18}
- {gain_db: -0.38, phase_deg: 7.35}
- {gain_db: 0.17, phase_deg: -26.02}
- {gain_db: -1.31, phase_deg: -46.86}
- {gain_db: 0.87, phase_deg: 50.17}
- {gain_db: 0.27, phase_deg: 12.62}
channels:
- {gain_db: 0.0, phase_deg: 0.0}
- {gain_db: -2.86, phase_deg: 130.29}
gain_curve:
- {code: 0, gain_db: -21.75}
- {code: 12, gain_db: -14.71}
- {code: 32, gain_db: -9.98}
- {code: 60, gain_db: -6.8}
- {code: 95, gain_db: -3.57}
- {code: 127, gain_db: 0.0}
attenuator_db: 15.9
leak_db: -30.7
quality: {captures: 141, snr_db: 34.95, residual_deg: 1.97, repeatability_deg: 0.26}
other_frequencies:
- format_version: 1
  origin: simulated
  frequency_hz: 10450000000.0
  gain_db: 30.0
  angles_deg: [0.0]
  phase_sign: 1
  elements:
  - {gain_db: 1.79, phase_deg: 0.67}
  - {gain_db: -1.88, phase_deg: 33.35}
  - {gain_db: 0.57, phase_deg: -43.09}
  - {gain_db: -0.48, phase_deg: 16.75}
  - {gain_db: 0.16, phase_deg: -27.52}
  - {gain_db: -0.71, phase_deg: -28.22}
  - {gain_db: 0.21, phase_deg: 63.47}
  - {gain_db: 0.33, phase_deg: -0.56}
  channels:
  - {gain_db: 0.0, phase_deg: 0.0}
  - {gain_db: -2.97, phase_deg: 141.06}
  gain_curve:
  - {code: 0, gain_db: -21.59}
  - {code: 12, gain_db: -14.58}
  - {code: 32, gain_db: -9.9}
  - {code: 60, gain_db: -6.78}
  - {code: 95, gain_db: -3.58}
  - {code: 127, gain_db: 0.0}
  attenuator_db: 15.9
  leak_db: -29.9
  quality: {captures: 142, snr_db: 34.46, residual_deg: 1.94, repeatability_deg: 0.4}
