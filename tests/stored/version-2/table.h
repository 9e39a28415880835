/* Beam table written by phaser-testbed.
 * format_version: 2
 * name: beams
 * frequency_hz: 10000000000
 * calibration: none
 * experiment: steering from 0 to 30 degrees, taper uniform
 * azimuths_deg: 0 30
 * rx_phase_bits: 6
 * rx_array: 4 elements, 1 chains, 0.500000 wavelengths apart
 */
#ifndef BEAMS_TABLE_H
#define BEAMS_TABLE_H

#include <stdint.h>

typedef struct { uint16_t phase; uint8_t gain, enabled; } beams_plain_setting;

typedef struct {
    uint16_t positions, shifters;
    uint8_t phase_bits;                 /* a code is 360 / 2^phase_bits degrees; a gain of 255 is full amplitude */
    uint8_t outputs, chains;
    const beams_plain_setting *settings;   /* [positions][shifters] */
    const float *digital;               /* [positions][outputs][chains][real, imaginary] */
    uint32_t crc32;                     /* of the settings on a little-endian machine, as zlib computes it */
} beams_plain_bank;

static inline const beams_plain_bank *beams_rx(void)
{
    static const beams_plain_setting settings[] = {
        {0, 255, 1}, {0, 255, 1}, {0, 255, 1}, {0, 255, 1},
        {0, 255, 1}, {16, 255, 1}, {32, 255, 1}, {48, 255, 1},
    };
    static const float digital[] = {
        1.0000000f, 0.0000000f,
        1.0000000f, 0.0000000f,
    };
    static const beams_plain_bank bank[] = {
        {2, 4, 6, 1, 1, settings, digital, 0x096711B2u},
    };
    return bank;
}

#define BEAMS_FREQUENCIES 1
static inline const float *beams_frequencies_hz(void)
{
    static const float values[] = {
        10000000000.0f,
    };
    return values;
}

#define BEAMS_ELEVATIONS 1
static inline const float *beams_elevations_deg(void)
{
    static const float values[] = {
        0.0f,
    };
    return values;
}

#define BEAMS_AZIMUTHS 2
static inline const float *beams_azimuths_deg(void)
{
    static const float values[] = {
        0.0f, 30.0f,
    };
    return values;
}

static inline unsigned beams_nearest_of(const float *values, unsigned count, float wanted)
{
    unsigned best = 0, index;

    for (index = 1; index < count; index++) {
        float gap = values[index] - wanted, least = values[best] - wanted;

        if (gap * gap < least * least)
            best = index;
    }
    return best;
}

/* The position whose azimuth, elevation and frequency are each the nearest in the table. */
static inline unsigned beams_nearest(float azimuth_deg, float elevation_deg, float frequency_hz)
{
    unsigned frequency = beams_nearest_of(beams_frequencies_hz(), BEAMS_FREQUENCIES, frequency_hz);
    unsigned elevation = beams_nearest_of(beams_elevations_deg(), BEAMS_ELEVATIONS, elevation_deg);
    unsigned azimuth = beams_nearest_of(beams_azimuths_deg(), BEAMS_AZIMUTHS, azimuth_deg);

    return (frequency * BEAMS_ELEVATIONS + elevation) * BEAMS_AZIMUTHS + azimuth;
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
