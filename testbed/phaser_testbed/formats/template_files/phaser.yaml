# A real Phaser and its HB100. In this folder, on your computer and not on the Phaser's Pi, run: testbed start
# That checks the bench, calibrates it, and names the calibration here.
format_version: 1
receiver:
  driver: phaser
  phaser_uri: {phaser_uri}
  sdr_uri: {sdr_uri}    # with the Pluto on this computer's USB: ip:192.168.2.1
  # calibration: phaser.cal.yaml
transmitters:
  - driver: external
    frequency_hz: search            # or the frequency, within 2 MHz, such as 10.4075 GHz
