receiver: {driver: sim, board: uneven, samples: 512, calibration: calibration.yaml}
transmitters:
  - {driver: sim, elements: 1, frequencies_hz: [10 GHz, 10.45 GHz]}
scene: {snr_db: 35}
