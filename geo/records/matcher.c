#include "geo/records/matcher.h"

Matcher *matcher_new(const View *view, const Table *table, const Output *output, GError **error)
{
    Mapping *mapping = mapping_new(table, output, error);
    if (!mapping)
        return NULL;
    Matcher *matcher = g_new(Matcher, 1);
    *matcher = (Matcher){view,    table,          table_fingerprint(table),
                         mapping, row_new(table), .hopeless = view->has_time && table->time.count == 0};
    matcher->tests = (view->place_count ? TEST_PLACE : 0u) | (view->has_time ? TEST_TIME : 0u) |
                     (view->column_count ? TEST_COLUMNS : 0u);
    for (size_t i = 0; i < view->column_count; i++) {
        int column = mapping_find(mapping, view->columns[i].column);
        matcher->hopeless |= column < 0;
        matcher->columns[i] = (size_t)MAX(column, 0);
    }
    return matcher;
}

void matcher_free(Matcher *matcher)
{
    mapping_free(matcher->mapping);
    row_free(matcher->row);
    g_free(matcher);
}

static int test_place(const View *view, Row *row, GError **error)
{
    g_auto(Place) place;
    if (!place_of_row(row, &place, error))
        return -1;
    if (geo_box_is_empty(place.box))
        return 0;
    return place.geometry ? view_holds_geometry(view, place.geometry)
                          : view_holds_position(view, place.box.south, place.box.west);
}

int matcher_test(const Matcher *matcher, Row *row, unsigned tests, GError **error)
{
    const View *view = matcher->view;
    int placed = tests & TEST_PLACE ? test_place(view, row, error) : 1;
    if (placed <= 0)
        return placed;
    if (tests & TEST_TIME) {
        int64_t time;
        if (!row_time(row, &time, error))
            return -1;
        if (!view_may_hold_times(view, time, time))
            return 0;
    }
    for (size_t i = 0; tests & TEST_COLUMNS && i < view->column_count; i++) {
        if (!column_term_holds(&view->columns[i], row_cell(row, matcher->columns[i]),
                               row->table->decimal_comma))
            return 0;
    }
    return 1;
}
