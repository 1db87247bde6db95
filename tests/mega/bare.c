/* A bare Mega 2560 in simavr. Its ADC asks for each sample, and its timers' pins are watched edge by edge. */
#include <avr_adc.h>
#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>
#include <sim_hex.h>
#include <stdlib.h>
#include <string.h>

enum { HZ = 16000000, DRIVES = 12, MOST_SENT = 4096, BOOT_SECTION = 0x3E000, CYCLES_A_BYTE = 160 };
enum { ADCL = 0x78, ADCH = 0x79, ADCSRB = 0x7B, ADMUX = 0x7C };
typedef double (*measure_fn)(int input, double time_s);

/* Pins 2, 3, 5, 6, 7, 8, 11, 12, 13, 44, 45 and 46, after the core's variants/mega/pins_arduino.h. */
static const struct { char port; int bit; } PINS[DRIVES] = {{'E', 4}, {'E', 5}, {'E', 3}, {'H', 3}, {'H', 4}, {'H', 5},
                                                           {'B', 5}, {'B', 6}, {'B', 7}, {'L', 5}, {'L', 4}, {'L', 3}};
static avr_t *avr;
static measure_fn measure;
static struct { int high; avr_cycle_count_t since, high_for; } pins[DRIVES];
static avr_cycle_count_t averaged_since;
static int sent_count, code;
static unsigned char on_the_wire[65536];
static uint16_t fed, delivered;
static avr_cycle_count_t wire_free_at;
unsigned char sent[MOST_SENT];
double sent_at[MOST_SENT];

double mega_time(void) { return (double)avr->cycle / HZ; }

int mega_register(int address) { return avr->data[address]; }

static void edge(avr_irq_t *irq, uint32_t level, void *drive) {
    __typeof__(pins[0]) *pin = &pins[(long)drive];
    pin->high_for += pin->high * (avr->cycle - pin->since);
    pin->high = level & 1, pin->since = avr->cycle;
}

/* The share of the time since the last call for which each pin was high; -1 for one that is not an output. */
void mega_duties(double *duties) {
    for (long drive = 0; drive < DRIVES; drive++) {
        avr_ioport_state_t port;
        avr_ioctl(avr, AVR_IOCTL_IOPORT_GETSTATE(PINS[drive].port), &port);
        edge(NULL, pins[drive].high, (void *)drive);
        double duty = (double)pins[drive].high_for / (avr->cycle - averaged_since);
        duties[drive] = port.ddr >> PINS[drive].bit & 1 ? duty : -1;
        pins[drive].high_for = 0;
    }
    averaged_since = avr->cycle;
}

/* simavr times the conversion, but holds values for eight inputs only. So the result is made here, by the datasheet. */
static void convert(avr_irq_t *irq, uint32_t value, void *_) {
    double share = measure((avr->data[ADMUX] & 7) | (avr->data[ADCSRB] & 8), mega_time()) / 5;
    code = (avr->data[ADMUX] & 0xF8) != 0x40 ? 0 : share < 0 ? 0 : share >= 1 ? 1023 : 1024 * share;
}

static uint8_t read_result(avr_t *avr, avr_io_addr_t address, void *_) { return address == ADCL ? code : code >> 8; }

static void uart_sent(avr_irq_t *irq, uint32_t byte, void *_) {
    if (sent_count < MOST_SENT) sent_at[sent_count] = mega_time(), sent[sent_count++] = byte;
}

/* With a `bootloader`, a file in Intel's hex format, every reset begins there. */
int mega_start(const char *elf, const char *bootloader, measure_fn on_measure) {
    elf_firmware_t firmware = {0};
    if (elf_read_firmware(elf, &firmware) || !(avr = avr_make_mcu_by_name("atmega2560"))) return 1;
    avr_init(avr);
    firmware.frequency = HZ;
    avr_load_firmware(avr, &firmware);
    if (bootloader) {
        uint32_t size, base;
        uint8_t *code = read_ihex_file(bootloader, &size, &base);
        if (!code || base != BOOT_SECTION) return 2;
        memcpy(avr->flash + base, code, size);
        free(code);
        avr->pc = avr->reset_pc = base, avr->codeend = avr->flashend;
    }
    measure = on_measure, sent_count = 0, averaged_since = 0, fed = delivered = 0, wire_free_at = 0;
    memset(pins, 0, sizeof pins);
    for (long drive = 0; drive < DRIVES; drive++) {
        avr_irq_t *pin = avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(PINS[drive].port), PINS[drive].bit);
        avr_irq_register_notify(pin, edge, (void *)drive);
    }
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), convert, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), uart_sent, NULL);
    avr->io[AVR_DATA_TO_IO(ADCL)].r.c = avr->io[AVR_DATA_TO_IO(ADCH)].r.c = read_result;
    uint32_t quiet = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &quiet);
    return 0;
}

void mega_feed(const unsigned char *bytes, int count) {
    while (count--) on_the_wire[fed++] = *bytes++;
}

/* One by one at 1,000,000 baud, since simavr would drop what does not fit a queue of its own. */
static void deliver(void) {
    if (delivered == fed || avr->cycle < wire_free_at) return;
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), on_the_wire[delivered++]);
    wire_free_at = avr->cycle + CYCLES_A_BYTE;
}

/* Returns the count of bytes in `sent`, or -1 after a crash. */
int mega_run_to(double time_s) {
    for (sent_count = 0; avr->cycle < time_s * HZ; deliver())
        if (avr_run(avr) == cpu_Crashed) return -1;
    return sent_count;
}

/* Sends the processor into an endless loop, in an unused part of its flash, with its interrupts off. */
void mega_hang(void) {
    avr->pc = 0x10000, avr->flash[avr->pc] = 0xFF, avr->flash[avr->pc + 1] = 0xCF;
    avr->codeend = avr->flashend, avr->sreg[S_I] = 0;
}
