#include "commands.h"

#include <string.h>

#include "board.h"
#include "chores.h"
#include "frame.h"
#include "meter.h"
#include "modulator.h"
#include "staging.h"

#define LOW_FIRST_32(x) (uint8_t)(x), (uint8_t)((x) >> 8), (uint8_t)((x) >> 16), (uint8_t)((x) >> 24)

static uint8_t tag_id;

static void add(reply_body_t *reply, const void *bytes, uint8_t length)
{
    memcpy(&reply->bytes[reply->length], bytes, length);
    reply->length = (uint8_t)(reply->length + length);
}

static uint8_t hello(reply_body_t *reply)
{
    static const uint8_t description[] = {
        FIRMWARE_MAJOR,
        FIRMWARE_MINOR,
        LOW_FIRST_32((uint32_t)BOARD_CLOCK_HZ),
        MAX_SLOTS,
        BOARD_ADC_BITS,
        LOW_FIRST_32((uint32_t)BOARD_ADC_FULL_SCALE_UV),
        LOW_FIRST_32((uint32_t)BOARD_LOAD_OHM),
        BOARD_RC_LEVEL_COUNT,
    };
    static const uint16_t rc_levels[BOARD_RC_LEVEL_COUNT] = {BOARD_RC_LEVELS};
    add(reply, &tag_id, 1);
    add(reply, description, sizeof description);
    chores_run();
    add(reply, rc_levels, sizeof rc_levels);
#if BOARD_FRONT_END != FRONT_END_TAPS
    static const uint8_t front_end = BOARD_FRONT_END;
    static const uint16_t pulse_shares[BOARD_RC_LEVEL_COUNT] = {BOARD_PULSE_SHARES};
    chores_run();
    add(reply, &front_end, 1);
    add(reply, pulse_shares, sizeof pulse_shares);
#endif
    return DONE;
}

static uint8_t stage_slots(const uint8_t *body, uint8_t length)
{
    uint8_t count = 0;
    uint8_t used = 2;
    for (; used < length; count++)
        used += SLOT_BYTES;
    if (count == 0 || used != length)
        return WRONG_LENGTH;
    chores_run();
    return staging_add_slots(body[0], body[1], count, &body[2]);
}

static uint8_t commit(const uint8_t *body)
{
    return staging_commit(body[0], (uint16_t)((uint16_t)body[2] << 8 | body[1]));
}

static uint8_t status(reply_body_t *reply)
{
    const schedule_t *active = frame_schedule();
    const frame_counters_t *counters = frame_counters();
    const uint8_t state[] = {
        active ? active->header.schedule_id : 0,
        meter_frames(),
        (uint8_t)counters->delimiters,
        (uint8_t)(counters->delimiters >> 8),
        counters->cut_frames,
        LOW_FIRST_32(counters->frame_ticks),
    };
    add(reply, state, sizeof state);
    return DONE;
}

static uint8_t read_meters(uint8_t schedule_id, uint8_t first, uint8_t count, reply_body_t *reply)
{
    const schedule_t *active = frame_schedule();
    if (!active || active->header.schedule_id != schedule_id)
        return NO_SUCH_SCHEDULE;
    if (count == 0 || count > METERS_PER_MESSAGE || first + count > active->header.slot_count)
        return OUT_OF_RANGE;
    for (; count; count--) {
        chores_run();
        add(reply, meter_of(first++), METER_BYTES);
    }
    return DONE;
}

static uint8_t stop(void)
{
    staging_stop();
    return DONE;
}

static void load_id(void)
{
    while (board_id_is_busy())
        chores_run();
    tag_id = board_id_read();
    modulator_set_tag_id(tag_id);
}

/* The tag takes its id from the store, so a failed write shows at the next HELLO. */
static uint8_t set_id(uint8_t id)
{
    if (id == 0 || id > MAX_TAG_ID)
        return OUT_OF_RANGE;
    if (id != tag_id) {
        board_id_write(id);
        load_id();
    }
    return DONE;
}

void commands_init(void)
{
    load_id();
}

uint8_t commands_run(uint8_t command, const uint8_t *body, uint8_t length, reply_body_t *reply)
{
    switch (command) {
    case HELLO:
        return length == 0 ? hello(reply) : WRONG_LENGTH;
    case STAGE:
        return length == HEADER_BYTES ? staging_begin(body) : WRONG_LENGTH;
    case STAGE_SLOTS:
        return stage_slots(body, length);
    case COMMIT:
        return length == 3 ? commit(body) : WRONG_LENGTH;
    case STATUS:
        return length == 0 ? status(reply) : WRONG_LENGTH;
    case READ:
        return length == 3 ? read_meters(body[0], body[1], body[2], reply) : WRONG_LENGTH;
    case STOP:
        return length == 0 ? stop() : WRONG_LENGTH;
    case SET_ID:
        return length == 1 ? set_id(body[0]) : WRONG_LENGTH;
    default:
        return UNKNOWN_COMMAND;
    }
}
