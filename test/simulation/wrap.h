/* WRAP(type, name, parameters...) starts a function that the linker puts in the place of `name` throughout
 * the program, though not inside shared libraries. The original is __real_name(). scripts/simulation.mk finds
 * the names, so each must be on the first line of its WRAP. */
#pragma once

#define WRAP(type, name, ...)        \
    type __real_##name(__VA_ARGS__); \
    type __wrap_##name(__VA_ARGS__); \
    type __wrap_##name(__VA_ARGS__)
