# Builds the tag's firmware. docs/reference/firmware.md explains the variables.

BOARD ?= atmega328p
BUILD ?= build
OUT := $(BUILD)/$(BOARD)
PYTHON ?= python3

SOURCES := $(sort $(wildcard core/*.c boards/$(BOARD)/*.c))
HEADERS := $(wildcard core/*.h boards/$(BOARD)/*.h) $(OUT)/front_end.h
COMMON_FLAGS := -std=c99 -pedantic -Wall -Wextra -Wshadow -Wstrict-prototypes -Werror \
	-Icore -Iboards/$(BOARD) -I$(OUT)

.PHONY: all clean always
.DELETE_ON_ERROR:

all: $(OUT)/tag.hex

include boards/$(BOARD)/board.mk

# Replaced only when a constant has changed, so that a stale image is never flashed and a fresh one is kept.
$(OUT)/front_end.h: always
	@mkdir -p $(OUT)
	@PYTHONPATH=.. $(PYTHON) -m backbench.firmware_interface.board_constants $@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; rm -f $(OUT)/tag.*; fi

clean:
	rm -f $(OUT)/tag.* $(OUT)/front_end.*
