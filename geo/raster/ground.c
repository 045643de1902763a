#include "geo/raster/ground.h"

#include "base/error.h"

#include <proj.h>

#define WGS84 "EPSG:4326"
#define FRAME_MARGIN 0.01

/* Finding a transformation takes tens of milliseconds, and most requests want the last one again. */
static struct {
    GMutex lock;
    char *projection;
    PJ *from_wgs84;
} last;

static bool lacks_place(GError **error)
{
    return fail(error, EINVAL, "the scene has no georeferencing: ask for pixels, as in window=0,0,100,100");
}

static bool choose(const char *projection, GError **error)
{
    if (g_strcmp0(projection, last.projection) != 0) {
        proj_log_level(PJ_DEFAULT_CTX, PJ_LOG_NONE);
        proj_context_set_enable_network(PJ_DEFAULT_CTX, false);
        proj_destroy(last.from_wgs84);
        g_free(last.projection);
        last.projection = g_strdup(projection);
        PJ *source = proj_create(PJ_DEFAULT_CTX, WGS84);
        PJ *target =
            proj_create_from_wkt(PJ_DEFAULT_CTX, projection, (const char *[]){"STRICT=NO", NULL}, NULL, NULL);
        PJ *found = source && target
                        ? proj_create_crs_to_crs_from_pj(PJ_DEFAULT_CTX, source, target, NULL, NULL)
                        : NULL;
        last.from_wgs84 = found ? proj_normalize_for_visualization(PJ_DEFAULT_CTX, found) : NULL;
        proj_destroy(found);
        proj_destroy(target);
        proj_destroy(source);
    }
    return last.from_wgs84 || fail(error, EINVAL, "PROJ knows no way from WGS 84 to the scene's projection");
}

void ground_prepare(void)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&last.lock);
    proj_destroy(proj_create(PJ_DEFAULT_CTX, WGS84));
}

static bool project(const Scene *scene, PJ_DIRECTION direction, double *points, size_t count, GError **error)
{
    if (!scene->has_transform || !*scene->projection)
        return lacks_place(error);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&last.lock);
    if (!choose(scene->projection, error))
        return false;
    for (double *point = points; point < points + 2 * count; point += 2) {
        PJ_XY found = proj_trans(last.from_wgs84, direction, proj_coord(point[0], point[1], 0, HUGE_VAL)).xy;
        point[0] =
            found.x + (scene->in_degrees && isfinite(found.x) ? 360 * round((point[0] - found.x) / 360) : 0);
        point[1] = found.y;
    }
    return true;
}

static void move(double *point, double x, double y)
{
    bool known = isfinite(x) && isfinite(y);
    point[0] = known ? x : INFINITY;
    point[1] = known ? y : INFINITY;
}

bool ground_to_pixels(const Scene *scene, double *points, size_t count, GError **error)
{
    if (!project(scene, PJ_FWD, points, count, error))
        return false;
    const double *t = scene->transform;
    double area = t[1] * t[5] - t[2] * t[4];
    for (double *point = points; point < points + 2 * count; point += 2) {
        double x = point[0] - t[0], y = point[1] - t[3];
        move(point, (x * t[5] - y * t[2]) / area, (y * t[1] - x * t[4]) / area);
    }
    return true;
}

static void apply_transform(const Scene *scene, double *points, size_t count)
{
    const double *t = scene->transform;
    for (double *point = points; point < points + 2 * count; point += 2) {
        move(point, t[0] + point[0] * t[1] + point[1] * t[2], t[3] + point[0] * t[4] + point[1] * t[5]);
        /* A grid with its centres on the poles reaches half a pixel past them. */
        point[1] = scene->in_degrees ? CLAMP(point[1], -90, 90) : point[1];
    }
}

bool ground_from_pixels(const Scene *scene, double *points, size_t count, GError **error)
{
    apply_transform(scene, points, count);
    return project(scene, PJ_INV, points, count, error);
}

void ground_mesh(GeoBox box, unsigned steps, double *points)
{
    for (unsigned y = 0; y <= steps; y++) {
        for (unsigned x = 0; x <= steps; x++) {
            *points++ = x == steps ? box.east : box.west + (box.east - box.west) * x / steps;
            *points++ = y == steps ? box.north : box.south + (box.north - box.south) * y / steps;
        }
    }
}

static int compare_doubles(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* The longitudes are all but the widest gap between the points, unless that is one between neighbours. */
static void span_longitudes(GeoBox *box, double *longitudes, size_t count, double widest_step)
{
    qsort(longitudes, count, sizeof(double), compare_doubles);
    box->west = longitudes[0];
    box->east = longitudes[count - 1];
    double widest = box->west + 360 - box->east;
    for (size_t i = 1; i < count; i++) {
        if (longitudes[i] - longitudes[i - 1] > widest) {
            widest = longitudes[i] - longitudes[i - 1];
            *box = (GeoBox){longitudes[i], box->south, longitudes[i - 1], box->north};
        }
    }
    if (widest <= widest_step * (1 + FRAME_MARGIN))
        *box = (GeoBox){-180, box->south, 180, box->north};
}

GeoBox ground_box(const Scene *scene, GeoBox pixels, unsigned steps)
{
    size_t side = steps + 1, found = 0;
    g_autofree double *points = g_new(double, 2 * side * side);
    g_autofree double *longitudes = g_new(double, side *side);
    double poles[] = {0, -90, 0, 90}, widest_step = 0;
    GeoBox box = GEO_BOX_EMPTY;
    ground_mesh(pixels, steps, points);
    if (!ground_from_pixels(scene, points, side * side, NULL) || !ground_to_pixels(scene, poles, 2, NULL))
        return box;
    for (size_t i = 0; i < side * side; i++) {
        const double *point = points + 2 * i;
        if (!isfinite(point[0]) || !(fabs(point[1]) <= 90))
            continue;
        longitudes[found++] = remainder(point[0], 360);
        geo_box_widen(&box, (GeoBox){0, point[1], 0, point[1]});
        if (i % side && isfinite(point[-2]))
            widest_step = fmax(widest_step, fabs(remainder(point[0] - point[-2], 360)));
    }
    if (found)
        span_longitudes(&box, longitudes, found, widest_step);
    for (const double *pole = poles; found && !scene->in_degrees && pole < poles + 4; pole += 2)
        if (geo_box_encloses(pixels, (GeoBox){pole[0], pole[1], pole[0], pole[1]}))
            box = (GeoBox){-180, pole == poles ? -90 : box.south, 180, pole == poles ? box.north : 90};
    return box;
}

bool ground_frame(const Scene *scene, GeoBox *frame, GError **error)
{
    *frame = scene->box;
    if (geo_box_is_empty(*frame))
        return lacks_place(error);
    frame->east += frame->west > frame->east ? 360 : 0;
    if (scene->in_degrees) {
        double corners[8];
        ground_mesh((GeoBox){0, 0, scene->width, scene->height}, 1, corners);
        if (!ground_from_pixels(scene, corners, 4, error))
            return false;
        frame->west = fmin(fmin(corners[0], corners[2]), fmin(corners[4], corners[6]));
        frame->east = fmax(fmax(corners[0], corners[2]), fmax(corners[4], corners[6]));
        return isfinite(frame->east - frame->west) || lacks_place(error);
    }
    /* Edges bulge between the points of the mesh. */
    double margin = fmin(frame->east - frame->west, frame->north - frame->south) * FRAME_MARGIN;
    double sideways = frame->east - frame->west + 2 * margin < 360 ? margin : 0;
    *frame = (GeoBox){frame->west - sideways, fmax(frame->south - margin, -90), frame->east + sideways,
                      fmin(frame->north + margin, 90)};
    return true;
}

bool ground_wraps(const Scene *scene)
{
    const double *t = scene->transform;
    return scene->in_degrees && scene->has_transform && t[2] == 0 && t[4] == 0 &&
           fabs(t[1] * scene->width - 360) < t[1] * FRAME_MARGIN;
}
