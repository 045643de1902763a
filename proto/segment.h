/* What is known of a table's rows, to and from the wire. */
#pragma once

#include "geo/records/summary.h"
#include "proto/message.h"
#include "proto/types.pb-c.h"

Atlas__Box *box_to_wire(GeoBox box, Arena *arena);
/* NULL gives an empty one. */
GeoBox box_from_wire(const Atlas__Box *wire);

Atlas__Segment *segment_to_wire(const Segment *segment, Arena *arena);
Segment segment_from_wire(const Atlas__Segment *wire);
