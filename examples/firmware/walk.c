/* Fills beam RAM from an exported header, and recalls the position given as an argument.
 * Replace spi_write with your own. For a transmit bank, compile with -DBANK=tx1.
 */
#include <stdio.h>
#include <stdlib.h>

#include "beams.h"

#ifndef BANK
#define BANK rx
#endif
#define JOINED(bank, rest) beams_##bank##rest
#define NAMED(bank, rest) JOINED(bank, rest)()

static void spi_write(unsigned chip, unsigned address, unsigned value)
{
    unsigned long frame = (unsigned long)NAMED(BANK, _chip_addresses)[chip] << 21 | (unsigned long)address << 8 | value;

    printf("%s %06lX\n", NAMED(BANK, )->chip_labels[chip], frame);
}

static void fill(const beams_bank *bank)
{
    unsigned position, shifter;

    for (position = 0; position < bank->positions; position++) {
        for (shifter = 0; shifter < bank->shifters; shifter++) {
            const beams_setting *setting = &bank->settings[position * bank->shifters + shifter];
            unsigned chip = bank->chip[shifter];
            unsigned address = bank->ram_base + 16 * position + 4 * bank->channel[shifter];

            /* Beam RAM has no enable bit. A gain byte of 0 is the least gain, with the attenuator. */
            spi_write(chip, address, setting->enabled ? setting->gain : 0);
            spi_write(chip, address + 1, setting->i);
            spi_write(chip, address + 2, setting->q);
        }
    }
}

static void recall(const beams_bank *bank, unsigned position)
{
    unsigned chip, transmits = bank->ram_base == 0x1800;

    for (chip = 0; chip < bank->chips; chip++) {
        spi_write(chip, 0x38, 0x20);    /* beams from RAM, bias from the registers */
        spi_write(chip, transmits ? 0x3A : 0x39, 0x80 + position);
        /* Any write gives the six clocks that the fetch needs. */
        spi_write(chip, transmits ? 0x2F : 0x2E, bank->enable_masks[position * bank->chips + chip]);
        spi_write(chip, 0x28, transmits ? 2 : 1);
    }
}

int main(int count, char **arguments)
{
    const beams_bank *bank = NAMED(BANK, );
    unsigned long position = count > 1 ? strtoul(arguments[1], NULL, 10) : 0;

    if (bank->positions > 121 || position >= bank->positions) {
        fprintf(stderr, "The table has %u positions, counted from 0, and beam RAM holds 121.\n", bank->positions);
        return 2;
    }
    fill(bank);
    if (count > 1)
        recall(bank, (unsigned)position);
    return 0;
}
