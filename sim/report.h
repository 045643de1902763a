/* A scenario's results as Markdown tables, as CSV, and as an SVG chart. The caller frees each. */
#pragma once

#include "sim/simulation.h"

/* With `timed`, also how long each plan took to make, which differs from run to run. */
char *report_tables(const Scenario *scenario, const Results *results, bool timed);
char *report_csv(const Scenario *scenario, const Results *results, bool timed);
char *report_chart(const Scenario *scenario, const Results *results);
