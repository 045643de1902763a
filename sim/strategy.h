/* Ways of choosing sites for a job: JRAP, and what it is compared with. */
#pragma once

#include "placement/analysis.h"

#include <glib.h>

typedef struct Strategy Strategy;

/* What a strategy is asked. The offers are as things truly stand. */
typedef struct {
    const Offer *offers;
    const double *storage_rates, *distances;
    size_t count, beta;
    double bytes;
    GRand *random;
    const Strategy *strategy;
    const Offer *managers_offers; /* as they would be if the writer sat at the manager */
} Question;

struct Strategy {
    const char *name;
    /* Either may be NULL. They return false if they find no way, and need not say how long it takes. */
    bool (*divide)(const Question *question, Division *division);
    bool (*analyse)(const Question *question, Portion *portions);
    bool storage, link, compute; /* what it looks at, where it looks at only some */
};

/* Fails with EINVAL, listing them. */
const Strategy *strategy_find(const char *name, GError **error);
