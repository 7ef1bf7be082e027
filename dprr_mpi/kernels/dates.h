/* Dates and times as ISO 8601 writes them, with the year first. */
#ifndef DPRR_DATES_H
#define DPRR_DATES_H

#include "decimal.h"

#define MICROS 1000000LL

typedef struct {
    const char *p, *end;
} cursor_t;

static int takes(cursor_t *c, char wanted) {
    const int found = c->p < c->end && *c->p == wanted;
    c->p += found;
    return found;
}

/* A number of exactly `digits` digits, or -1. */
static int64_t fixed(cursor_t *c, int digits, int64_t most) {
    int64_t value = 0;
    for (; digits; digits--, c->p++) {
        if (c->p == c->end || !IS_DIGIT(*c->p)) return -1;
        value = 10 * value + (*c->p - '0');
    }
    return value <= most ? value : -1;
}

/* HH:MM, then perhaps :SS and a fraction, in whole microseconds; or -1. */
static int64_t clock_time(cursor_t *c) {
    const int64_t hour = fixed(c, 2, 23), minute = takes(c, ':') ? fixed(c, 2, 59) : -1;
    const int64_t second = takes(c, ':') ? fixed(c, 2, 60) : 0;
    if (hour < 0 || minute < 0 || second < 0) return -1;
    int64_t micros = ((hour * 60 + minute) * 60 + second) * MICROS;
    if (takes(c, '.'))
        for (int64_t unit = MICROS / 10; c->p < c->end && IS_DIGIT(*c->p); unit /= 10)
            micros += unit * (*c->p++ - '0');
    return micros;
}

/* Z, UTC, +HH, +HHMM or +HH:MM. Subtracts it from *micros, and returns 0 if it is malformed. */
static int leave_zone(cursor_t *c, int64_t *micros) {
    takes(c, ' ');
    if (c->p == c->end || takes(c, 'Z')) return 1;
    if (takes(c, 'U')) return takes(c, 'T') && takes(c, 'C');
    const int sign = takes(c, '+') ? 1 : takes(c, '-') ? -1 : 0;
    const int64_t hours = fixed(c, 2, 23);
    const int64_t minutes = takes(c, ':') || c->p < c->end ? fixed(c, 2, 59) : 0;
    *micros -= sign * (hours * 60 + minutes) * 60 * MICROS;
    return sign && hours >= 0 && minutes >= 0;
}

/* Whether all the text is a date. If so, writes its days since 1970 began in UTC. */
static int read_date(const char *text, const char *end, double *out) {
    static const int BEFORE[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    if (end - text < 10 || (text[4] != '-' && text[4] != '/')) return 0;
    cursor_t c = {text, end};
    const int64_t year = fixed(&c, 4, 9999), month = takes(&c, text[4]) ? fixed(&c, 2, 12) : -1;
    const int64_t day = takes(&c, text[4]) ? fixed(&c, 2, 31) : -1;
    if (year < 1 || month < 1 || day < 1) return 0;
    const int leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    if (day > BEFORE[month] - BEFORE[month - 1] + (leap && month == 2)) return 0;
    const int64_t past = year - 1, years = 365 * past + past / 4 - past / 100 + past / 400;
    const int64_t days = years - 719162 + BEFORE[month - 1] + (leap && month > 2) + day - 1;
    int64_t micros = 0;
    if (takes(&c, 'T') || takes(&c, ' '))
        if ((micros = clock_time(&c)) < 0 || !leave_zone(&c, &micros)) return 0;
    if (c.p != end) return 0;
    *out = (double)(days * 86400 * MICROS + micros) / (86400.0 * MICROS);
    return 1;
}

/* Whether all the text is a time of day with its seconds. If so, writes those since midnight. */
static int read_time(const char *text, const char *end, double *out) {
    cursor_t c = {text, end};
    const int64_t micros = end - text >= 8 && text[5] == ':' ? clock_time(&c) : -1;
    if (micros < 0 || c.p != end) return 0;
    *out = (double)micros / MICROS;
    return 1;
}

#endif
