/* atlasctl links and backlog. */
#include "cli/backlog.h"
#include "cli/command.h"
#include "cli/output.h"
#include "dcm/link_meter.h"

static const char *origin_of(const Atlas__SiteLink *link)
{
    return link_origin_name(link_from_wire(link, LINK_SEND).origin);
}

static json_t *figure_json(double figure)
{
    return figure > 0 ? json_real(figure) : json_null();
}

static json_t *links_json(const Atlas__LinkTable *table)
{
    json_t *links = json_array();
    for (size_t i = 0; i < table->n_rows; i++) {
        const Atlas__LinkRow *row = table->rows[i];
        for (size_t at = 0; at < row->n_links; at++) {
            const Atlas__SiteLink *link = row->links[at];
            json_array_append_new(links,
                                  json_pack("{s:s, s:s, s:s?, s:s, s:o, s:o, s:o, s:s, s:I}", "name",
                                            row->name, "role", *row->address ? "client" : "site", "address",
                                            *row->address ? row->address : NULL, "site", link->site,
                                            "send_rate", figure_json(link->send_rate), "receive_rate",
                                            figure_json(link->receive_rate), "round_trip_seconds",
                                            figure_json(link->round_trip_seconds), "origin", origin_of(link),
                                            "age_seconds", (json_int_t)link->age_s));
        }
    }
    return json_pack("{s:o}", "links", links);
}

static const char *rate_cell(double rate)
{
    return rate > 0 ? output_rate(rate) : "-";
}

static void print_links(const Atlas__LinkTable *table)
{
    Grid *grid = grid_new();
    grid_add(grid, "SEEN FROM", "SITE", "TO IT", "FROM IT", "ROUND TRIP", "ORIGIN", "AGE", NULL);
    for (size_t i = 0; i < table->n_rows; i++) {
        const Atlas__LinkRow *row = table->rows[i];
        for (size_t at = 0; at < row->n_links; at++) {
            const Atlas__SiteLink *link = row->links[at];
            grid_add(grid,
                     *row->address ? output_format("%s at %s", row->name, row->address)
                                   : output_format("site %s", row->name),
                     link->site, rate_cell(link->send_rate), rate_cell(link->receive_rate),
                     link->round_trip_seconds > 0 ? output_seconds(link->round_trip_seconds) : "-",
                     origin_of(link), link->local ? "-" : output_age(link->age_s * SECOND_NS), NULL);
        }
    }
    grid_print(grid);
    output_line(
        "Any other link is guessed from the sites' links to the manager, which 'atlasctl status' shows.");
}

static bool run_links(Invocation *invocation, GError **error)
{
    const Atlas__LinkTable *table =
        command_call(invocation, "ListLinks", MESSAGE_NEW(invocation->arena, empty), error);
    if (table && invocation->json)
        output_json(links_json(table));
    else if (table)
        print_links(table);
    return table;
}

const Command command_links = {
    "links",
    "",
    "Show the rates and round trips that clients and sites have measured to each site",
    "They come from real transfers and from probes, and are kept for a day. Where 'site set NAME link=' has\n"
    "given a rate, placement uses that instead.\n\n"
    "  atlasctl -f fed links",
    .arguments = {0, 0},
    .run = run_links,
};

static bool run_backlog(Invocation *invocation, GError **error)
{
    const Atlas__FederationStatus *status = command_fetch_status(invocation, error);
    if (status && invocation->json)
        output_json(json_pack("{s:o}", "backlog", backlog_json(status)));
    else if (status)
        backlog_print(status);
    return status;
}

const Command command_backlog = {
    "backlog",
    "",
    "Show what waits to be copied on each link, how old it is, and when it will be done",
    "Files that are open for writing, or that a station has not reported yet, are not counted.\n\n"
    "  atlasctl -f fed backlog",
    .arguments = {0, 0},
    .run = run_backlog,
};
