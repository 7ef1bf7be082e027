/* Numbers the distinct words of each column as they come. */
#ifndef DPRR_WORDS_H
#define DPRR_WORDS_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    const char *text;
    uint32_t size, hash;
    int32_t column, code; /* a column's codes count from 1 */
} word_t;

typedef struct {
    word_t *words;    /* in the order of their coming */
    uint32_t *places; /* a hash table of twice as many; each is 0, or 1 + a place in `words` */
    uint32_t count, room;
    int32_t *counts; /* of each column */
    int failed;      /* for want of memory */
} words_t;

static int grow_words(words_t *w) {
    const uint32_t room = w->room ? 2 * w->room : 256, mask = 2 * room - 1;
    word_t *words = (word_t *)realloc(w->words, room * sizeof *words);
    if (words) w->words = words;
    uint32_t *places = words ? (uint32_t *)calloc(mask + 1, sizeof *places) : NULL;
    if (!places) return 0;
    for (uint32_t k = 0; k < w->count; k++) {
        uint32_t at = words[k].hash & mask;
        while (places[at]) at = (at + 1) & mask;
        places[at] = k + 1;
    }
    free(w->places);
    w->places = places, w->room = room;
    return 1;
}

static int32_t word_code(words_t *w, int32_t column, const char *text, uint32_t size) {
    if (w->count == w->room && !grow_words(w)) {
        w->failed = 1;
        return 0;
    }
    uint64_t mixed = column + 1;
    for (uint32_t k = 0; k < size; k++) mixed = mixed * 1099511628211ULL + (unsigned char)text[k];
    const uint32_t hash = (mixed * 0x9e3779b97f4a7c15ULL) >> 32, mask = 2 * w->room - 1;
    uint32_t at = hash & mask;
    for (; w->places[at]; at = (at + 1) & mask) {
        const word_t *seen = w->words + w->places[at] - 1;
        if (seen->hash == hash && seen->column == column && seen->size == size &&
            !memcmp(seen->text, text, size))
            return seen->code;
    }
    w->words[w->count] = (word_t){text, size, hash, column, ++w->counts[column]};
    w->places[at] = ++w->count;
    return w->counts[column];
}

static void free_words(words_t *w) {
    free(w->words);
    free(w->places);
}

#endif
