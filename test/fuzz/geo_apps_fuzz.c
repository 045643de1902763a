/* An app gives an answer or an EINVAL for any text, and can merge whatever it has written. The first line
 * chooses the app. */
#include "geo/apps/app.h"
#include "test/fuzz/fuzz.h"

static const char *const commands[][4] = {{"wc"},
                                          {"grep", "a"},
                                          {"grep", "-vc", "^a.*b"},
                                          {"aggregate", "x", "y"},
                                          {"aggregate", "2"},
                                          {"groupby", "k", "x"}};

static bool merge(const char *const *command, const char *partial, size_t size)
{
    const App *app = app_find(*command);
    g_autoptr(GString) text = g_string_new_len(partial, (gssize)size);
    AppMerge merging = {fopen("/dev/null", "we"), "file", app->open((char **)command + 1, NULL)};
    GError *error = NULL;
    bool ok = fuzz_outcome(app_merge_lines(app, &merging, text, &error), &error, EBADMSG, EBADMSG);
    app->close(merging.state);
    (void)fclose(merging.output);
    return ok && !text->len;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *choice = fuzz_take_line(&data, &size);
    const char *const *command = commands[(uint8_t)*choice % G_N_ELEMENTS(commands)];
    const App *app = app_find(*command);
    g_auto(Fd) input = fuzz_file(data, size);
    char *partial = NULL;
    size_t partial_size = 0;
    lseek(input, 0, SEEK_SET);
    AppTask task = {input, open_memstream(&partial, &partial_size), .final = strlen(choice) < 2,
                    .head = {(const char *)data, MIN(size, APP_HEAD_BYTES)}};
    void *state = app->open((char **)command + 1, NULL);
    GError *error = NULL;
    bool ran = fuzz_outcome(app->run(state, &task, &error), &error, EINVAL, EINVAL);
    app->close(state);
    (void)fclose(task.output);
    g_assert_true(!ran || merge(command, partial, partial_size));
    g_assert_true(!ran || !task.stopped || (!task.final && task.used_bytes <= size));
    free(partial);
    merge(command, (const char *)data, size);
    return 0;
}
