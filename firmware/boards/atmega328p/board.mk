# The slot timing is met, and tested, with these flags. `backbench tag flash` builds with them too.
AVR_FLAGS := boards/atmega328p/gcc_flags
# A Nano with the old bootloader needs 57600.
UPLOAD_BAUD ?= 115200

$(OUT)/tag.elf: $(SOURCES) $(HEADERS) $(AVR_FLAGS) $(MAKEFILE_LIST)
	$(if $(shell command -v avr-gcc),,$(error avr-gcc is missing; install gcc-avr and avr-libc))
	avr-gcc $(COMMON_FLAGS) @$(AVR_FLAGS) -o $@ $(SOURCES)

$(OUT)/tag.hex: $(OUT)/tag.elf
	avr-objcopy -O ihex -j .text -j .data $< $@
	@avr-size $<

.PHONY: flash
flash: $(OUT)/tag.hex
	$(if $(PORT),,$(error name the tag's port: make flash PORT=/dev/ttyUSB0))
	avrdude -p atmega328p -c arduino -P "$(PORT)" -b $(UPLOAD_BAUD) -D -U flash:w:$<:i
