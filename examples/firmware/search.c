/* Walks the tree of an exported szo, hmc or joint table, and prints the cell that holds the source.
 * Replace measure with your own. This one asks for each slot, and reads each chain's real and imaginary part.
 */
#include <stdio.h>
#include <stdlib.h>

#include "beams.h"

#ifndef BEAMS_TX1_LAYERS
#define BEAMS_TX1_LAYERS 0
#endif
#define MOST_CHAINS 16

static void measure(unsigned rx, unsigned tx, float readings[][2])
{
    unsigned chain;

    printf("slot %u %u\n", rx, tx);
    fflush(stdout);
    for (chain = 0; chain < beams_rx()->chains; chain++)
        if (scanf("%f %f", &readings[chain][0], &readings[chain][1]) != 2)
            exit(2);
}

/* The power of the chains' weighted sum, as if the beam had unit norm. */
static float power(unsigned rx, unsigned tx)
{
    const beams_bank *bank = beams_rx();
    const float *weights = &bank->digital[2 * rx * bank->outputs * bank->chains];
    float readings[MOST_CHAINS][2], real = 0, imaginary = 0, scale = beams_rx_scales()[rx];
    unsigned chain;

    measure(rx, tx, readings);
    for (chain = 0; chain < bank->chains; chain++) {
        real += weights[2 * chain] * readings[chain][0] - weights[2 * chain + 1] * readings[chain][1];
        imaginary += weights[2 * chain] * readings[chain][1] + weights[2 * chain + 1] * readings[chain][0];
    }
    return scale * scale * (real * real + imaginary * imaginary);
}

/* The position of one half of a cell. An end that has run out of layers keeps its last beam. */
static unsigned half_of(unsigned cell, unsigned half, unsigned layer, unsigned layers)
{
    return layer > layers ? beams_node(layers, cell) : beams_node(layer, 2 * cell + half);
}

int main(void)
{
    const unsigned rx_layers = BEAMS_RX_LAYERS, tx_layers = BEAMS_TX1_LAYERS;
    unsigned layer, rx_cell = 0, tx_cell = 0;

    for (layer = 1; layer <= rx_layers || layer <= tx_layers; layer++) {
        unsigned rx_halves = layer <= rx_layers ? 2 : 1, tx_halves = layer <= tx_layers ? 2 : 1;
        unsigned rx, tx, best_rx = 0, best_tx = 0;
        float best = -1;

        for (rx = 0; rx < rx_halves; rx++) {
            for (tx = 0; tx < tx_halves; tx++) {
                float heard = power(half_of(rx_cell, rx, layer, rx_layers), half_of(tx_cell, tx, layer, tx_layers));

                if (heard > best) {
                    best = heard;
                    best_rx = rx;
                    best_tx = tx;
                }
            }
        }
        rx_cell = rx_halves * rx_cell + best_rx;
        tx_cell = tx_halves * tx_cell + best_tx;
    }
    printf("cells %u %u\n", rx_cell, tx_cell);
    printf("arrival from %.2f to %.2f degrees\n", beams_rx_edges_deg()[rx_cell], beams_rx_edges_deg()[rx_cell + 1]);
    return 0;
}
