/* The numbers and records of docs/reference/protocol.md. */
#ifndef PROTOCOL_H
#define PROTOCOL_H

#include <stdint.h>

#include "board_config.h"

/* Records are copied to and from the line as they lie in memory. */
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the core needs a little-endian processor"
#endif

#define PROTOCOL_VERSION 1
#define FIRMWARE_MAJOR 1
#define FIRMWARE_MINOR 1

#define MAX_MESSAGE_BYTES 72
#define CRC_BYTES 2
#define REQUEST_HEAD_BYTES 3
#define REPLY_HEAD_BYTES 4
#define REPLY_FLAG 0x80
#define MAX_BODY_BYTES (MAX_MESSAGE_BYTES - REPLY_HEAD_BYTES - CRC_BYTES)

#define FRONT_END_TAPS 0
#define FRONT_END_ON_OFF 1
#define FRONT_END_THREE_STATE 2
#define SHARE_UNITS 10000

#define MAX_TAG_ID 254
#define MAX_SLOTS 16
#define METERS_PER_MESSAGE 3
#define MAX_PAYLOAD_BYTES 64

#define TICKS_IN_US(us) ((uint32_t)(((us) * (uint64_t)BOARD_CLOCK_HZ + 500000) / 1000000))
#define MIN_SLOT_TICKS TICKS_IN_US(200)
#define MIN_GAP_TICKS TICKS_IN_US(100)
#define MIN_BIT_TICKS TICKS_IN_US(50)
#define MAX_END_TICKS UINT32_C(0x7FFFFFFF)
#define MIN_HALF_PERIOD_TICKS ((BOARD_CLOCK_HZ + 499999) / 500000) /* 250 kHz */
#define MAX_HALF_PERIOD_TICKS (BOARD_CLOCK_HZ / 2 / (BOARD_FRONT_END == FRONT_END_ON_OFF ? 62500 : 32000))

enum { HELLO = 1, STAGE, STAGE_SLOTS, COMMIT, STATUS, READ, STOP, SET_ID };
enum { DONE, OTHER_VERSION, UNKNOWN_COMMAND, WRONG_LENGTH, OUT_OF_RANGE, NO_SUCH_SCHEDULE };
enum { MODE_ABSORB, MODE_HOLD_POSITIVE, MODE_HOLD_NEGATIVE, MODE_TONE, MODE_PACKETS };

/* Every field is naturally aligned, so a compiler can pad these records only at their ends. */
#define HEADER_BYTES 12
typedef struct {
    uint8_t schedule_id;
    uint8_t slot_count;
    uint8_t metered_frames;
    uint8_t payload_bytes;
    uint16_t half_period_ticks[2];
    uint16_t bit_ticks;
    uint16_t lease_ms;
} header_t;

#define SLOT_BYTES 10
typedef struct {
    uint32_t start_ticks;
    uint32_t end_ticks;
    uint8_t mode;
    uint8_t level;
} slot_t;

#define METER_BYTES 20
typedef struct {
    uint32_t samples;
    uint32_t sum_counts;
    uint32_t sum_squares_low; /* In halves, because 64-bit arithmetic is slow on small chips. */
    uint32_t sum_squares_high;
    uint16_t clipped_samples;
    uint16_t packets;
} meter_t;

typedef struct {
    header_t header;
    slot_t slots[MAX_SLOTS];
} schedule_t;

#endif
