/* The list of findings that the checks of `atlasctl doctor` add to. */
#include "cli/commands/doctor.h"
#include "cli/output.h"

const char *const SEVERITY_NAMES[] = {"ok", "warning", "problem"};

void doctor_note(json_t *findings, Severity severity, const char *check, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    json_array_append_new(findings, json_pack("{s:s, s:s, s:o}", "result", SEVERITY_NAMES[severity], "check",
                                              check, "text", output_text(text)));
}
