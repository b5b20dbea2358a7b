/* An ATmega328P under simavr, as a library for the tests. Time passes only in emulator_run().
 *
 * Where simavr is kinder than the chip, this file is strict: the serial line runs at its true rate into a
 * two-byte buffer, Timer2 buffers its compare values, OC2B overrides its port, the ADC holds its input,
 * and RAM starts with junk in it. */
#include <stdlib.h>
#include <string.h>

#include <avr_adc.h>
#include <avr_ioport.h>
#include <avr_timer.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_hex.h>

enum { DDRB = 0x24, PORTB = 0x25, DDRD = 0x2A, PORTD = 0x2B, TCCR2A = 0xB0, OCR2A = 0xB3, OCR2B };
enum { COM2B_BITS = 0x30, OC2B_PIN = 0x08, PULSE_PIN = 0x02 /* Where OC2B is recorded. */ };
enum { SIGN_PIN = 0x08, PORTD_PINS = 0xF4, RAM_START = 0x100, JUNK = 0xA5 };
enum { HOST_BYTE_CYCLES = 1389, TAG_BYTE_CYCLES = 1360, UART_BYTES_WITH_SHIFT_REGISTER = 3 };

typedef struct {
    int64_t *values;
    int64_t count, room, used;
} list_t;

/* Each entry but those of TO_TAG is a cycle times 2^16 plus a value. emulated_tag.py has the same order. */
enum { TO_TAG, SYNC_LEVELS, MILLIVOLTS, FROM_TAG, PINS, LIST_COUNT };
enum { CYCLE, UNSENT_BYTES, LOST_BYTES, STACK_BYTES };

typedef struct {
    avr_t *avr;
    avr_uart_t *uart;
    avr_timer_t *timer2;
    avr_io_write_t write_top;
    uint8_t buffers[2];
    uint64_t written_in_round[2], next_byte_cycle, pins_cycle;
    list_t lists[LIST_COUNT];
    int64_t lost_bytes;
    uint8_t pins, oc2b, sync_level;
    uint16_t millivolts;
} emulator_t;

static void push(list_t *list, int64_t value)
{
    if (list->count == list->room) {
        list->room = 2 * list->room + 1024;
        list->values = realloc(list->values, list->room * sizeof *list->values);
    }
    list->values[list->count++] = value;
}

static int is_due(const list_t *list, uint64_t cycle)
{
    return list->used < list->count && (uint64_t)list->values[list->used] >> 16 <= cycle;
}

static void on_serial_output(avr_irq_t *irq, uint32_t byte, void *context)
{
    emulator_t *emulator = context;
    push(&emulator->lists[FROM_TAG], emulator->avr->cycle << 16 | byte);
}

static void on_conversion_start(avr_irq_t *irq, uint32_t mux, void *context)
{
    emulator_t *emulator = context;
    list_t *steps = &emulator->lists[MILLIVOLTS];
    uint64_t hold_cycle = (emulator->avr->cycle | 127) + 192;
    while (is_due(steps, hold_cycle))
        emulator->millivolts = steps->values[steps->used++];
    avr_raise_irq(avr_io_getirq(emulator->avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), emulator->millivolts);
}

static void on_compare_write(avr_t *avr, avr_io_addr_t address, uint8_t value, void *context)
{
    emulator_t *emulator = context;
    emulator->buffers[address - OCR2A] = value;
    emulator->written_in_round[address - OCR2A] = emulator->timer2->tov_base;
}

/* OCR2A and OCR2B each take their buffer's value when the counter next starts from the bottom. */
static void update_compares(emulator_t *emulator)
{
    avr_timer_t *timer = emulator->timer2;
    uint8_t *compares = &emulator->avr->data[OCR2A];
    int has_changed = 0;
    for (int which = 0; which < 2; which++) {
        int is_same_round = timer->tov_cycles > 1 && timer->tov_base == emulator->written_in_round[which];
        if (is_same_round || compares[which] == emulator->buffers[which])
            continue;
        compares[which] = emulator->buffers[which];
        has_changed = 1;
    }
    if (has_changed)
        emulator->write_top(emulator->avr, OCR2A, compares[0], &timer->comp[AVR_TIMER_COMPA]);
}

static void send_byte(emulator_t *emulator)
{
    list_t *bytes = &emulator->lists[TO_TAG];
    avr_uart_t *uart = emulator->uart;
    int64_t byte = bytes->values[bytes->used++];
    emulator->next_byte_cycle = emulator->avr->cycle + HOST_BYTE_CYCLES;
    uart->cycles_per_byte = TAG_BYTE_CYCLES; /* simavr counts a parity bit that is not there. */
    int unread_bytes = (uart->input.write - uart->input.read) & (uart_fifo_fifo_size - 1);
    if (unread_bytes >= UART_BYTES_WITH_SHIFT_REGISTER)
        emulator->lost_bytes++;
    else
        avr_raise_irq(uart->io.irq + UART_IRQ_INPUT, byte);
}

static void drive_sync(emulator_t *emulator)
{
    avr_raise_irq(avr_io_getirq(emulator->avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 0), emulator->sync_level);
}

/* A pin that is not driven reads low, as the front end's pull-downs make it. */
static void record_pins(emulator_t *emulator, uint64_t cycle)
{
    const uint8_t *data = emulator->avr->data;
    uint8_t pins = (data[PORTD] & data[DDRD] & PORTD_PINS) | (data[PORTB] & data[DDRB] & SIGN_PIN);
    if (data[DDRD] & OC2B_PIN && (data[TCCR2A] & COM2B_BITS ? emulator->oc2b : data[PORTD] & OC2B_PIN))
        pins |= PULSE_PIN;
    if (pins == emulator->pins)
        return;
    if (cycle > emulator->pins_cycle)
        emulator->pins_cycle = cycle;
    push(&emulator->lists[PINS], emulator->pins_cycle << 16 | pins);
    emulator->pins = pins;
}

/* simavr serves its timers between instructions. A narrow pulse needs the cycle at which its edge was due. */
static void on_pulse_edge(avr_irq_t *irq, uint32_t is_high, void *context)
{
    emulator_t *emulator = context;
    const avr_timer_t *timer = emulator->timer2;
    emulator->oc2b = is_high;
    record_pins(emulator, timer->tov_base + (is_high ? 0 : timer->comp[AVR_TIMER_COMPB].comp_cycles));
}

/* Returns 0 if the processor crashed. */
int emulator_run(emulator_t *emulator, int64_t cycles)
{
    avr_t *avr = emulator->avr;
    list_t *sync = &emulator->lists[SYNC_LEVELS], *bytes = &emulator->lists[TO_TAG];
    for (uint64_t end = avr->cycle + cycles; avr->cycle < end;) {
        if (is_due(sync, avr->cycle)) {
            emulator->sync_level = sync->values[sync->used++];
            drive_sync(emulator);
        }
        if (bytes->used < bytes->count && avr->cycle >= emulator->next_byte_cycle)
            send_byte(emulator);
        if (avr_run(avr) != cpu_Running)
            return 0;
        update_compares(emulator);
        record_pins(emulator, avr->cycle);
    }
    return 1;
}

void emulator_reset(emulator_t *emulator)
{
    avr_t *avr = emulator->avr;
    avr_reset(avr);
    memset(avr->data + RAM_START, JUNK, avr->ramend + 1 - RAM_START);
    memset(emulator->buffers, 0, sizeof emulator->buffers);
    drive_sync(emulator);
}

/* Send the main program into an endless loop, with interrupts as they were. */
void emulator_hang(emulator_t *emulator)
{
    static const uint8_t jump_to_itself[] = {0xFF, 0xCF};
    avr_t *avr = emulator->avr;
    avr->pc = avr->flashend - 3;
    memcpy(avr->flash + avr->pc, jump_to_itself, sizeof jump_to_itself);
}

void emulator_add(emulator_t *emulator, int list, const int64_t *values, int64_t count)
{
    while (count--)
        push(&emulator->lists[list], *values++);
}

int64_t emulator_list(emulator_t *emulator, int list, int64_t **values)
{
    *values = emulator->lists[list].values;
    return emulator->lists[list].count;
}

/* The stack ends where the longest stretch of untouched junk does. */
static int64_t stack_bytes(const avr_t *avr)
{
    int longest = 0, longest_end = RAM_START, length = 0;
    for (int address = RAM_START; address <= avr->ramend; address++) {
        length = avr->data[address] == JUNK ? length + 1 : 0;
        if (length > longest)
            longest = length, longest_end = address;
    }
    return avr->ramend - longest_end;
}

int64_t emulator_figure(emulator_t *emulator, int figure)
{
    switch (figure) {
    case CYCLE:
        return emulator->avr->cycle;
    case UNSENT_BYTES:
        return emulator->lists[TO_TAG].count - emulator->lists[TO_TAG].used;
    case LOST_BYTES:
        return emulator->lost_bytes;
    default:
        return stack_bytes(emulator->avr);
    }
}

int emulator_register(emulator_t *emulator, int address)
{
    return emulator->avr->data[address];
}

static void *find_module(avr_t *avr, uint32_t irq_ioctl)
{
    avr_io_t *module = avr->io_port;
    while (module->irq_ioctl_get != irq_ioctl)
        module = module->next;
    return module;
}

static void ignore_log(avr_t *avr, const int level, const char *format, va_list arguments)
{
}

emulator_t *emulator_open(const char *hex_path, int reference_mv)
{
    uint32_t size, start, no_flags = 0;
    uint8_t *image = read_ihex_file(hex_path, &size, &start);
    if (!image)
        return NULL;
    avr_global_logger_set(ignore_log);
    emulator_t *emulator = calloc(1, sizeof *emulator);
    avr_t *avr = emulator->avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_loadcode(avr, image, size, start);
    free(image);
    avr->frequency = 16000000;
    avr->vcc = avr->avcc = 5000;
    avr->aref = reference_mv;

    emulator->uart = find_module(avr, AVR_IOCTL_UART_GETIRQ('0'));
    emulator->timer2 = find_module(avr, AVR_IOCTL_TIMER_GETIRQ('2'));
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_flags);
    avr_irq_register_notify(emulator->uart->io.irq + UART_IRQ_OUTPUT, on_serial_output, emulator);
    avr_irq_t *conversion_start = avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER);
    avr_irq_register_notify(conversion_start, on_conversion_start, emulator);
    avr_irq_t *oc2b = emulator->timer2->io.irq + TIMER_IRQ_OUT_COMP + AVR_TIMER_COMPB;
    avr_irq_register_notify(oc2b, on_pulse_edge, emulator);
    emulator->write_top = avr->io[AVR_DATA_TO_IO(OCR2A)].w.c;
    for (int address = OCR2A; address <= OCR2B; address++) {
        avr->io[AVR_DATA_TO_IO(address)].w.c = on_compare_write;
        avr->io[AVR_DATA_TO_IO(address)].w.param = emulator;
    }
    emulator_reset(emulator);
    return emulator;
}

void emulator_close(emulator_t *emulator)
{
    avr_terminate(emulator->avr);
    for (int list = 0; list < LIST_COUNT; list++)
        free(emulator->lists[list].values);
    free(emulator);
}
