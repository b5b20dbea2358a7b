/* An ATmega328P at 16 MHz: Arduino Nano or Uno. The pins are listed in docs/reference/firmware.md. */
#ifndef BOARD_CONFIG_H
#define BOARD_CONFIG_H

#include "front_end.h" /* Written from the board constants by each build. */

#define BOARD_CLOCK_HZ 16000000UL
#define BOARD_LOOKAHEAD_TICKS 8000
#define BOARD_ADC_BITS 10

#endif
