/* Whether a path can stand for a row of a view. */
#include "geo/graph/paths.h"

#include "geo/records/names.h"
#include "geo/terms.h"

/* The ticks of a feature that can match. */
typedef struct {
    bool asked;
    double first, last;
} Wanted;

static void narrow(Wanted *wanted, const Feature *feature, double low, double high)
{
    *wanted = (Wanted){true, MAX(wanted->first, feature_position(feature, low)),
                       MIN(wanted->last, feature_position(feature, high))};
}

static Wanted wanted_of(const Feature *feature, const View *view)
{
    Wanted wanted = {feature->kind == FEATURE_CELL && view->place_count, -INFINITY, INFINITY};
    if (feature->kind == FEATURE_TIME && view->has_time)
        narrow(&wanted, feature, (double)view->time_min, (double)view->time_max);
    for (size_t i = 0; feature->kind == FEATURE_COLUMN && i < view->column_count; i++) {
        const ColumnTerm *term = &view->columns[i];
        g_autofree char *name = name_fold(term->column);
        if (term->numeric && g_str_equal(name, feature->name))
            narrow(&wanted, feature, term->low.text && !term->negated ? term->low.number : -INFINITY,
                   term->high.text && !term->negated ? term->high.number : INFINITY);
    }
    return wanted;
}

static GeoBox box_of_cell(int32_t tick, int bits)
{
    GeoBox box = {-180, -90, 180, 90};
    for (int i = 0; i < bits; i++) {
        double *low = i % 2 ? &box.south : &box.west, *high = i % 2 ? &box.north : &box.east;
        *((uint32_t)tick >> (bits - 1 - i) & 1 ? low : high) = (*low + *high) / 2;
    }
    return geohash_points(box);
}

static bool tick_may_hold(const Feature *feature, int32_t tick, Wanted wanted, const View *view)
{
    if (!wanted.asked || tick <= TICK_ANY)
        return !wanted.asked || tick == TICK_ANY;
    if (feature->kind == FEATURE_CELL)
        return view_may_hold_box(view, box_of_cell(tick, FEATURE_CELL_BITS - feature->shift));
    return wanted.first <= tick && tick <= wanted.last;
}

bool paths_may_hold(PathCursor *cursor, const View *view)
{
    const PathLayout *layout = &cursor->layout;
    Wanted wanted[PATH_MAX_FEATURES] = {0};
    for (size_t i = 0; !cursor->in.failed && i < layout->count; i++)
        wanted[i] = wanted_of(&layout->features[i], view);
    /* The paths below a tick that has failed need no test. */
    for (size_t failed = layout->count; paths_next(cursor);) {
        if (cursor->level > failed)
            continue;
        for (failed = cursor->level;
             failed < layout->count &&
             tick_may_hold(&layout->features[failed], cursor->path.ticks[failed], wanted[failed], view);)
            failed++;
        if (failed == layout->count)
            return true;
    }
    return !decode_finished(&cursor->in);
}
