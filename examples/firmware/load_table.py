"""Load a table into the ADAR1000s' beam RAM with pyadi-iio, and recall one position.

    testbed export --angles -60:60:1 --in-shifters --format json --out beams.json
    python load_table.py ip:phaser.local beams.json 80

It sets beams only. Powering the chips and, to transmit, their bias and the T/R switch are left to your own code.
"""

import json
import sys
from pathlib import Path

import adi

RAM_POSITIONS = 121
RECALL = {"rx": (0x39, 1), "tx": (0x3A, 2)}  # the register that selects a position, and the bit of 0x28 that loads it


def connect(uri: str, bank: dict) -> dict:
    """Return the bank's chips by their labels."""
    if not uri.partition(":")[2]:
        raise SystemExit("Name the board in full, such as ip:phaser.local. With less, pyadi-iio searches the network.")
    labels = {shifter["chip"] for shifter in bank["positions"][0]["shifters"]}
    in_order = {"array_element_map": [[1, 2, 3, 4]], "channel_element_map": [1, 2, 3, 4]}
    return {label: adi.adar1000(uri, chip_id=label, **in_order) for label in labels}


def load(chips: dict, bank: dict) -> None:
    if len(bank["positions"]) > RAM_POSITIONS:
        raise SystemExit(f"The table has {len(bank['positions'])} positions, and beam RAM holds {RAM_POSITIONS}.")
    for number, position in enumerate(bank["positions"]):
        for shifter in position["shifters"]:
            channel = chips[shifter["chip"]].channels[shifter["channel"]]
            save = channel.save_rx_beam if bank["bank"] == "rx" else channel.save_tx_beam
            # Beam RAM has no enable bit, and the kernel's parser needs exactly six decimals.
            gain, attenuated = (shifter["gain_code"], shifter["attenuated"]) if shifter["enabled"] else (0, True)
            save(number, attenuated, gain, f"{shifter['phase_code'] * 360 / 128:.6f}")


def recall(chips: dict, bank: dict, position: int) -> None:
    select, load_bit = RECALL[bank["bank"][:2]]
    for chip in chips.values():
        chip.beam_mem_enable = True
        chip._ctrl.attrs["common_mem_enable"].value = "1"  # pyadi-iio's own setter writes another attribute
        chip._ctrl.reg_write(select, 0x80 + position)
        chip.generate_clocks()
        chip._ctrl.reg_write(0x28, load_bit)


if __name__ == "__main__":
    uri, table, position = sys.argv[1:]
    bank = json.loads(Path(table).read_text(encoding="utf-8"))["banks"][0]
    if int(position) not in range(len(bank["positions"])):
        raise SystemExit(f"The table has positions 0 to {len(bank['positions']) - 1}.")
    chips = connect(uri, bank)
    load(chips, bank)
    recall(chips, bank, int(position))
