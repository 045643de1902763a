#include "gateway/console/routes.h"

#include "base/clock.h"
#include "client/namespace/places.h"
#include "geo/raster/facts.h"
#include "proto/segment.h"

static json_t *records_json(const Atlas__ViewPlan *plan)
{
    Segment total = {.box = GEO_BOX_EMPTY, .time_min = INT64_MAX, .time_max = INT64_MIN};
    json_int_t files = 0;
    for (size_t i = 0; i < plan->n_files; i++) {
        const Atlas__ViewFile *file = plan->files[i];
        if (file->code || !file->n_segments)
            continue;
        files++;
        for (size_t j = 0; j < file->n_segments; j++) {
            Segment segment = segment_from_wire(file->segments[j]);
            total.rows += segment.rows;
            geo_box_widen(&total.box, segment.box);
            total.time_min = MIN(total.time_min, segment.time_min);
            total.time_max = MAX(total.time_max, segment.time_max);
        }
    }
    GeoBox box = total.box;
    json_t *bbox =
        geo_box_is_empty(box) ? NULL : json_pack("[ffff]", box.west, box.south, box.east, box.north);
    json_t *period = total.time_min > total.time_max
                         ? NULL
                         : json_pack("[II]", (json_int_t)(total.time_min / MILLISECOND_US),
                                     (json_int_t)(total.time_max / MILLISECOND_US));
    return json_pack("{s{sI sI so? so?}}", "records", "files", files, "rows", (json_int_t)total.rows, "bbox",
                     bbox, "period_ms", period);
}

static json_t *scene_json(const Atlas__ViewPlan *plan, GError **error)
{
    const Atlas__ViewFile *file = plan->files[0];
    const ProtobufCBinaryData *saved = &plan->tables[file->table - 1];
    g_autoptr(Scene) scene = scene_load(saved->data, saved->len, error);
    return scene ? json_pack("{so}", "scene", facts_list(scene, bytes_text(file->source->name))) : NULL;
}

json_t *console_stat(Exchange *exchange, const Item *item, Arena *arena, GError **error)
{
    bool is_dir = S_ISDIR(item->attr.mode);
    Policy policy;
    if (!places_policy(exchange->visitor.client, item_directory(item), &policy, arena, error))
        return NULL;
    return json_pack("{ss sI ss}", "type", is_dir ? "directory" : "file", "size",
                     (json_int_t)(is_dir ? 0 : item->attr.size), "layout", policy.values[POLICY_LAYOUT]);
}

json_t *console_describe(Exchange *exchange, const Item *item, Arena *arena, GError **error)
{
    const Visitor *visitor = &exchange->visitor;
    bool is_dir = S_ISDIR(item->attr.mode);
    Policy policy;
    if (!places_policy(visitor->client, item_directory(item), &policy, arena, error))
        return NULL;
    if (is_dir ? !policy_has_records(&policy) : !policy_organizes(&policy))
        return json_object();
    Caller caller = tree_caller(visitor);
    const bool *unorganized = NULL;
    const Atlas__ViewPlan *plan =
        views_describe(visitor->client, item_directory(item), is_dir ? "" : item->name, &caller,
                       (Description){0}, &unorganized, arena, error);
    if (!plan)
        return NULL;
    if (!is_dir && (!plan->n_files || plan->files[0]->code || !plan->files[0]->table))
        return json_pack("{so}", "problem",
                         json_text(plan->n_files ? plan->files[0]->problem : "it has gone"));
    return policy_has_rasters(&policy) ? scene_json(plan, error) : records_json(plan);
}
