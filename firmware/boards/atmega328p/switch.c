/* The RF switch. Timer2 makes the subcarrier, and Timer1's compare interrupt applies queued changes.
 * That is the only interrupt, so nothing else can delay an edge by more than a few cycles. */
#include "switch.h"

#include <avr/interrupt.h>
#include <avr/io.h>
#include <util/atomic.h>

#include "board.h"
#include "protocol.h"

#define SIGN_PIN _BV(PB3)    /* D11, OC2A */
#define REFLECT_PIN _BV(PD2) /* D2 */
#define PULSE_PIN _BV(PD3)   /* D3, OC2B */
#define SELECT_SHIFT PD4     /* D4 to D7 */
#define SELECT_PINS (0x0F << SELECT_SHIFT)
#define PORTD_ABSORBING _BV(PD0) /* The pull-up keeps an unplugged serial input quiet. */

/* Fast PWM up to OCR2A. Unlike CTC it buffers a new top until the half period ends, so a change of tone
 * keeps the phase and cannot make the counter miss its top. */
#define TIMER2_HOLDING (_BV(WGM21) | _BV(WGM20))
#define TOGGLE_SIGN _BV(COM2A0)
#define PULSE_FROM_BOTTOM _BV(COM2B1) /* High for OCR2B + 1 ticks. OCR2B is buffered as the top is. */

#define HAS_PULSES (BOARD_FRONT_END != FRONT_END_TAPS)
/* Without a sign, one round of the timer is a whole period. */
#define HAS_SIGN (BOARD_FRONT_END != FRONT_END_ON_OFF)
#define TIMER2_SENDING (TIMER2_HOLDING | (HAS_SIGN ? TOGGLE_SIGN : 0) | (HAS_PULSES ? PULSE_FROM_BOTTOM : 0))
#define PORTD_REFLECTING (REFLECT_PIN | (HAS_PULSES ? PULSE_PIN : 0))

#define QUEUE_LENGTH 4
#define INTERRUPT_DELAY_TICKS 64 /* From the compare match to the pins. */
#define ARMING_TICKS 32          /* From reading the counter to a compare value that is in force. */
#define LOWEST_COMPARE 8         /* simavr misses a match that closely follows the overflow. */

/* A ring of links, because indexing would double the interrupt's length. */
typedef struct change {
    uint16_t due;
    uint8_t top;
    uint8_t pulse_top;
    uint8_t timer2_control;
    uint8_t port_b;
    uint8_t port_d;
    volatile bool is_queued;
    struct change *next;
} change_t;

static change_t queue[QUEUE_LENGTH];
static change_t *volatile oldest = queue;
static change_t *vacant = queue;
static const uint8_t select_codes[BOARD_RC_LEVEL_COUNT] = {BOARD_SELECT_CODES};

#if HAS_PULSES
static const uint16_t pulse_shares[BOARD_RC_LEVEL_COUNT] = {BOARD_PULSE_SHARES};
static uint16_t pulse_fractions[BOARD_RC_LEVEL_COUNT]; /* Of 2^16, so that no bit needs a division. */

/* A pulse ends before the top, where simavr would hold the pin low and the chip high. */
static uint8_t pulse_top_of(uint8_t level, uint8_t top)
{
    /* fraction * (top + 1), byte by byte: a wider product would starve the serial line at 20 kbit/s. */
    uint8_t high = pulse_fractions[level] >> 8, low = (uint8_t)pulse_fractions[level];
    uint16_t width = (uint16_t)high * top + ((uint16_t)low * top >> 8) + high + 0x80;
    uint8_t ticks = width >> 8;
    if (ticks > top)
        ticks = top;
    return ticks ? (uint8_t)(ticks - 1) : 0;
}
#endif

static inline __attribute__((always_inline)) void arm(uint16_t due)
{
    uint16_t earliest = TCNT1 + ARMING_TICKS;
    if ((int16_t)(due - earliest) < 0)
        due = earliest;
    OCR1A = due < LOWEST_COMPARE ? LOWEST_COMPARE : due;
}

ISR(TIMER1_COMPA_vect)
{
    change_t *change = oldest;
    /* An old compare value matches again each time the counter comes round. */
    if (!change->is_queued || (int16_t)(TCNT1 - change->due) < 0)
        return;
    OCR2A = change->top;
    if (HAS_PULSES)
        OCR2B = change->pulse_top;
    TCCR2A = change->timer2_control;
    if (change->timer2_control == TIMER2_HOLDING)
        PORTB = change->port_b;
    PORTD = change->port_d;
    change->is_queued = false;
    oldest = change = change->next;
    if (change->is_queued)
        arm(change->due);
}

bool board_switch_has_room(void)
{
    return !vacant->is_queued;
}

void board_switch_at(uint32_t ticks, switch_state_t state)
{
    change_t *change = vacant;
    vacant = change->next;
    change->due = (uint16_t)ticks - INTERRUPT_DELAY_TICKS;
    change->top = (uint8_t)((HAS_SIGN ? 1 : 2) * state.half_period_ticks - 1);
#if HAS_PULSES
    change->pulse_top = pulse_top_of(state.level, change->top);
#endif
    change->timer2_control = state.mode == MODE_TONE ? TIMER2_SENDING : TIMER2_HOLDING;
    change->port_b = HAS_SIGN && state.mode == MODE_HOLD_POSITIVE ? SIGN_PIN : 0;
    change->port_d = PORTD_ABSORBING;
    if (state.mode != MODE_ABSORB && (HAS_SIGN || state.mode != MODE_HOLD_NEGATIVE))
        change->port_d |= (uint8_t)(PORTD_REFLECTING | select_codes[state.level] << SELECT_SHIFT);
    ATOMIC_BLOCK(ATOMIC_FORCEON) {
        change->is_queued = true;
        if (change == oldest)
            arm(change->due);
    }
}

void board_switch_absorb(void)
{
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
        for (uint8_t index = 0; index < QUEUE_LENGTH; index++)
            queue[index].is_queued = false;
        oldest = vacant;
    }
    PORTD = PORTD_ABSORBING;
    TCCR2A = TIMER2_HOLDING;
    PORTB = 0;
}

void switch_init(void)
{
    for (uint8_t index = 0; index < QUEUE_LENGTH; index++)
        queue[index].next = &queue[(index + 1) % QUEUE_LENGTH];
    board_switch_absorb();
#if HAS_PULSES
    for (uint8_t level = 0; level < BOARD_RC_LEVEL_COUNT; level++)
        pulse_fractions[level] = (uint16_t)(pulse_shares[level] * UINT32_C(0xFFFF) / SHARE_UNITS);
#endif
    DDRD = PORTD_REFLECTING | SELECT_PINS;
    DDRB = SIGN_PIN;
    TCCR2B = _BV(WGM22) | _BV(CS20);
    OCR2A = MIN_HALF_PERIOD_TICKS - 1;
    TIMSK1 = _BV(OCIE1A);
}
