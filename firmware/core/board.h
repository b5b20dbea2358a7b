/* What a board gives the core. The core calls these from one thread, and none of them may wait.
 *
 * The board's own board_config.h defines:
 *   BOARD_CLOCK_HZ           the rate of board_ticks(), a multiple of 1000
 *   BOARD_LOOKAHEAD_TICKS    how early board_switch_at() may be called; 200 us to 2 ms
 *   BOARD_ADC_BITS           at most 16
 *   BOARD_ADC_FULL_SCALE_UV  the harvester's voltage at 2^BOARD_ADC_BITS counts
 *   BOARD_LOAD_OHM           the harvester's load
 *   BOARD_RC_LEVELS          1 to 16 rising RCs in units of 0.0001, separated by commas
 *   BOARD_RC_LEVEL_COUNT
 *   BOARD_FRONT_END          FRONT_END_TAPS, FRONT_END_ON_OFF or FRONT_END_THREE_STATE
 *   BOARD_PULSE_SHARES       except with taps: each level's, in units of 0.0001; then at most 11 levels
 */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stdint.h>

#include "board_config.h"

/* A free-running count that wraps at 2^32. */
uint32_t board_ticks(void);

/* Return false when no byte has arrived, or when the transmitter cannot take one yet. */
bool board_serial_read(uint8_t *byte);
bool board_serial_write(uint8_t byte);

typedef struct {
    uint32_t ticks;
    bool is_rising;
} sync_edge_t;

/* Return false when the sync input has had no new edge. Edges under 65 us apart may be dropped. */
bool board_sync_edge(sync_edge_t *edge);

typedef struct {
    uint8_t mode; /* MODE_ABSORB to MODE_TONE */
    uint8_t level;
    uint16_t half_period_ticks;
} switch_state_t;

/* A queue of at least three changes, in time order. A change that is overdue happens at once.
 * From one tone to another, the half period under way (on-off: the period) ends as it began. */
bool board_switch_has_room(void);
void board_switch_at(uint32_t ticks, switch_state_t state);
/* Absorb now, and empty the queue. */
void board_switch_absorb(void);

/* Start a conversion, and return the time at which it samples the harvester. */
uint32_t board_adc_start(void);
/* Return false while the conversion runs. */
bool board_adc_read(uint16_t *counts);

/* The id outlives the power; a blank store reads 255. Neither is called while the store is busy. */
uint8_t board_id_read(void);
void board_id_write(uint8_t id);
bool board_id_is_busy(void);

#endif
