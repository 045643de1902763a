#include "geo/records/charset.h"

#include "base/error.h"
#include "base/io.h"

#define STEP_BYTES (256 * KIB)
#define MAX_NAME_BYTES 40
/* The most bytes of UTF-8 that one byte of any encoding becomes. */
#define MAX_GROWTH 12
#define INVALID_UTF8 '\xff'
/* More letters with accents together are a word in another script. */
#define MAX_ACCENTED_RUN 3

const char *charset_sniff(Span start)
{
    static const struct {
        Span mark;
        const char *name;
    } MARKS[] = {{{"\xff\xfe\0\0", 4}, "UTF-32LE"},
                 {{"\0\0\xfe\xff", 4}, "UTF-32BE"},
                 {{"\xff\xfe", 2}, "UTF-16LE"},
                 {{"\xfe\xff", 2}, "UTF-16BE"}};
    for (size_t i = 0; i < G_N_ELEMENTS(MARKS); i++) {
        if (start.size >= MARKS[i].mark.size &&
            memcmp(start.data, MARKS[i].mark.data, MARKS[i].mark.size) == 0)
            return MARKS[i].name;
    }
    size_t zeros[2] = {0}, units = MIN(start.size, CHARSET_SNIFF_BYTES) / 2;
    for (size_t i = 0; i < units * 2; i++)
        zeros[i % 2] += start.data[i] == '\0';
    if (zeros[1] > units / 2 && zeros[0] <= units / 16)
        return "UTF-16LE";
    return zeros[0] > units / 2 && zeros[1] <= units / 16 ? "UTF-16BE" : "";
}

static bool is_open(GIConv converter)
{
    return (intptr_t)converter != -1;
}

bool charset_check(const char *name, GError **error)
{
    /* A suffix such as //IGNORE would drop bytes. */
    if (strlen(name) <= MAX_NAME_BYTES && !strchr(name, '/')) {
        GIConv converter = g_iconv_open("UTF-8", *name ? name : "UTF-8");
        if (is_open(converter))
            return g_iconv_close(converter) == 0;
    }
    return fail(error, EINVAL,
                "not an encoding that `iconv --list` knows, such as windows-1250 or shift_jis");
}

typedef struct {
    Feed feed;
    GIConv converter;
    GString *raw;
} Decoding;

static bool step(Feed *feed, GString *into, size_t wanted G_GNUC_UNUSED, GError **error)
{
    Decoding *decoding = (Decoding *)feed;
    if (!is_open(decoding->converter))
        return fail(error, EIO, "this machine lacks the converter for the file's encoding");
    if (!feed_fill(feed->inner, decoding->raw, STEP_BYTES, error))
        return false;
    feed->ended = feed->inner->ended;
    char *in = decoding->raw->str;
    gsize left = decoding->raw->len, room = (left + 1) * MAX_GROWTH;
    char *out = string_reserve(into, room);
    while (g_iconv(decoding->converter, &in, &left, &out, &room) == (gsize)-1 && room &&
           (errno == EILSEQ || feed->ended)) {
        *out++ = INVALID_UTF8;
        room--;
        in++;
        left--;
    }
    if (feed->ended)
        g_iconv(decoding->converter, NULL, NULL, &out, &room);
    string_end_at(into, out);
    g_string_erase(decoding->raw, 0, in - decoding->raw->str);
    return true;
}

static void clear(Feed *feed)
{
    Decoding *decoding = (Decoding *)feed;
    if (is_open(decoding->converter))
        g_iconv_close(decoding->converter);
    g_string_free(decoding->raw, TRUE);
}

Feed *charset_decode(Feed *inner, const char *name)
{
    if (!*name)
        return inner;
    Decoding decoding = {{step, clear, inner, false}, g_iconv_open("UTF-8", name), g_string_new(NULL)};
    return g_memdup2(&decoding, sizeof decoding);
}

/* 0 for a byte that Windows-1252 leaves out, and beyond the ends of the text. */
static gunichar western_at(Span text, size_t at)
{
    static const gunichar2 EXTRAS[] = u"€\0‚ƒ„…†‡ˆ‰Š‹Œ\0Ž\0\0‘’“”•–—˜™š›œ\0žŸ";
    uint8_t byte = at < text.size ? (uint8_t)text.data[at] : 0;
    return byte >= 0x80 && byte < 0xa0 ? EXTRAS[byte - 0x80] : byte;
}

static bool is_letter(gunichar c)
{
    return g_unichar_isalpha(c) && !g_utf8_strchr("ƒˆªº", -1, c);
}

/* Other code pages have letters where this one has signs, which then turn up inside words. */
static bool fits(gunichar before, gunichar c, gunichar after)
{
    if (is_letter(c))
        return !g_unichar_isupper(c) || !g_unichar_islower(before);
    return c && (!is_letter(after) || g_utf8_strchr("\u00a0\u00ad‘’“”„–—·´«¿¡°º×©•…", -1, c)) &&
           (!is_letter(before) || g_utf8_strchr("\u00a0\u00ad‘’“”–—·´»°ªº²³×®©™€…", -1, c));
}

bool charset_recode(Span text, GString *out)
{
    for (size_t i = 0, run = 0; i < text.size; i++) {
        if (!(text.data[i] & 0x80)) {
            g_string_append_c(out, text.data[i]);
            run = 0;
            continue;
        }
        gunichar c = western_at(text, i);
        bool is_utf8 = g_unichar_validate(g_utf8_get_char_validated(text.data + i, (gssize)(text.size - i)));
        if (is_utf8 || ++run > MAX_ACCENTED_RUN || !fits(western_at(text, i - 1), c, western_at(text, i + 1)))
            return false;
        g_string_append_unichar(out, c);
    }
    return true;
}
