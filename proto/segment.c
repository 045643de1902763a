#include "proto/segment.h"

Atlas__Box *box_to_wire(GeoBox box, Arena *arena)
{
    Atlas__Box *wire = MESSAGE_NEW(arena, box);
    *wire = (Atlas__Box){wire->base, box.west, box.south, box.east, box.north};
    return wire;
}

GeoBox box_from_wire(const Atlas__Box *wire)
{
    return wire ? (GeoBox){wire->west, wire->south, wire->east, wire->north} : GEO_BOX_EMPTY;
}

static Atlas__RowTally *tally_to_wire(const Tally *tally, Arena *arena)
{
    if (!tally->count)
        return NULL;
    Atlas__RowTally *wire = MESSAGE_NEW(arena, row_tally);
    wire->count = tally->count;
    wire->n_lines = MIN(tally->count, TALLY_LINES);
    wire->lines = arena_copy(arena, tally->lines, sizeof(tally->lines));
    return wire;
}

static Tally tally_from_wire(const Atlas__RowTally *wire)
{
    Tally tally = {.count = wire ? wire->count : 0};
    for (size_t i = 0; wire && i < MIN(wire->n_lines, TALLY_LINES); i++)
        tally.lines[i] = wire->lines[i];
    return tally;
}

Atlas__Segment *segment_to_wire(const Segment *segment, Arena *arena)
{
    Atlas__Segment *wire = MESSAGE_NEW(arena, segment);
    *wire = (Atlas__Segment){wire->base,
                             segment->ordinal,
                             segment->start,
                             segment->end,
                             segment->line,
                             segment->end_line,
                             segment->checksum,
                             segment->rows,
                             tally_to_wire(&segment->unplaced, arena),
                             tally_to_wire(&segment->untimed, arena),
                             tally_to_wire(&segment->mended, arena),
                             box_to_wire(segment->box, arena),
                             segment->time_min,
                             segment->time_max};
    return wire;
}

Segment segment_from_wire(const Atlas__Segment *wire)
{
    return (Segment){wire->ordinal,
                     wire->start,
                     wire->end,
                     wire->line,
                     wire->end_line,
                     wire->checksum,
                     wire->rows,
                     tally_from_wire(wire->unplaced),
                     tally_from_wire(wire->untimed),
                     tally_from_wire(wire->mended),
                     box_from_wire(wire->box),
                     wire->time_min_us,
                     wire->time_max_us};
}
