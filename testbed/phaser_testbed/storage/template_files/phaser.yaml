# A real Phaser and its HB100. On your computer, not on the Phaser's Pi, run in order:
#   testbed doctor --bench bench.yaml
#   testbed calibrate --bench bench.yaml --angle-deg 0 --out phaser.cal.yaml   (source straight ahead)
#   remove the # before calibration below
#   testbed run experiment.yaml --bench bench.yaml
format_version: 1
receiver:
  driver: phaser
  phaser_uri: ip:phaser.local
  sdr_uri: ip:phaser.local:50901    # with the Pluto on this computer's USB: ip:192.168.2.1
  # calibration: phaser.cal.yaml
transmitters:
  - driver: external
    frequency_hz: search            # or the frequency, within 2 MHz, such as 10.4075 GHz
