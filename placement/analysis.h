/* JRAP for data that is stored already: what each site analyses of its own, and what of others'. Pure
 * functions: no I/O, no clock.
 *
 * A site analyses what it holds while the rest arrives. That takes as long as the slower of receiving it and
 * of the senders' sending it, so between two sites it is iStore's equation 8. */
#pragma once

#include "placement/shares.h"

typedef struct {
    const Offer *offers;
    size_t count;
    size_t beta;          /* the most sites to use, up to MAX_BETA; 0 for any number */
    double setup_seconds; /* that moving anything costs */
} Analysis;

typedef struct {
    double kept_bytes, received_bytes;
} Portion;

/* Fills in a portion for each offer, so that the last finishes soonest, and returns when that is. INFINITY if
 * the offers leave no way. */
double analysis_plan(const Analysis *analysis, Portion *portions);

/* The same if nothing is moved. */
double analysis_plan_in_place(const Analysis *analysis, Portion *portions);

/* When a site finishes its portion, if the senders take `sending_seconds`. */
double analysis_seconds(const Offer *offer, Portion portion, double sending_seconds);

/* Equation 10: whether `idle` would have fetched and analysed `bytes` of the `held_bytes` that `busy` has
 * still to analyse before that could finish them all. */
bool analysis_is_worth_moving(const Offer *idle, const Offer *busy, double bytes, double setup_seconds);
