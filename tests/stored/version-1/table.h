/* Beam table written by phaser-testbed.
 * format_version: 1
 * name: beams
 * frequency_hz: 10407500000
 * calibration: none
 * experiment: steering from 0 to 30 degrees, taper uniform
 */
#ifndef BEAMS_TABLE_H
#define BEAMS_TABLE_H

#include <stdint.h>

typedef struct { uint8_t gain, i, q, enabled; } beams_setting;

typedef struct {
    uint16_t positions, shifters, chips;
    uint16_t ram_base;                  /* address = ram_base + 16 * position + 4 * channel */
    uint8_t outputs, chains;
    const char *const *chip_labels;     /* [chips] */
    const uint16_t *chip;               /* [shifters], an index into chip_labels */
    const uint8_t *channel;             /* [shifters], 0 to 3 */
    const beams_setting *settings;     /* [positions][shifters] */
    const uint8_t *enable_masks;        /* [positions][chips], for register 0x2E (receive) or 0x2F */
    const float *digital;               /* [positions][outputs][chains][real, imaginary] */
    uint32_t crc32;                     /* of the settings, as zlib computes it */
} beams_bank;

static inline const beams_bank *beams_rx(void)
{
    static const beams_setting settings[] = {
        {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x3F, 0x20, 1},
        {0xFF, 0x3F, 0x20, 1}, {0xFF, 0x22, 0x3D, 1}, {0xFF, 0x1F, 0x23, 1}, {0xFF, 0x05, 0x1D, 1}, {0xFF, 0x3E, 0x06, 1}, {0xFF, 0x27, 0x3D, 1}, {0xFF, 0x1E, 0x27, 1}, {0xFF, 0x0A, 0x1C, 1},
    };
    static const char *const chip_labels[] = {
        "BEAM1", "BEAM0",
    };
    static const uint16_t chip[] = {
        0, 0, 0, 0, 1, 1, 1, 1,
    };
    static const uint8_t channel[] = {
        2, 3, 0, 1, 2, 3, 0, 1,
    };
    static const uint8_t enable_masks[] = {
        0x7F, 0x7F,
        0x7F, 0x7F,
    };
    static const float digital[] = {
        1.0000000f, 0.0000000f, 1.0000000f, 0.0000000f,
        0.9999700f, 0.0077498f, 0.9998339f, -0.0083991f,
    };
    static const beams_bank bank[] = {
        {2, 8, 2, 0x1000, 1, 2, chip_labels, chip, channel, settings, enable_masks, digital, 0x3F7DFBB6u},
    };
    return bank;
}

#define BEAMS_SLOTS 2

/* The receive position of a slot, followed by its transmit position. */
static inline const uint16_t *beams_slot(unsigned slot)
{
    static const uint16_t order[] = {
        0, 0,
        1, 0,
    };
    return &order[2 * slot];
}

#endif
