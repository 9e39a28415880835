# A simulated Phaser and one source. Every key but driver may be left out.
format_version: 1
receiver:
  driver: sim
  preset: phaser            # or paper: 64 elements and 4 users; then delete transmitters and scene
  board: calibrated         # or ideal, or uneven (which needs testbed calibrate)
transmitters:
  - driver: external        # a free-running tone, like the HB100; try phaser-out or sim too
    frequency_hz: 10.4075 GHz
scene:
  seed: 0
  snr_db: 20                # for one element in one slot
  # room: ordinary          # or cluttered; free space without it
  sources:                  # one for each transmitter
    - aoa_deg: 20           # or random
      # reflections: [{aoa_offset_deg: 25, gain_db: -6}]
