# Splitting a NONMEM control stream into records, and a record into its options.
#
# A `stream` is a list of records. A `record` has its full `name`, such as "ESTIMATION"; and for
# each of its lines, the number in `lines`, the `text` after the name, and any comment in
# `comments`.

# An abbreviation stands for the first of these names that it begins.
nonmem_records <- c(
  c("ABBREVIATED", "AES", "AESINITIAL", "ANNEAL", "BIND", "CHAIN", "CONTR", "COVARIANCE", "DATA"),
  c("DEFAULT", "DES", "DESIGN", "ERROR", "ESTIMATION", "ETAS", "FORMAT", "INCLUDE", "INDEX"),
  c("INFN", "INPUT", "LEVEL", "MIX", "MODEL", "MSFI", "NONPARAMETRIC", "OLKJDF", "OMEGA", "OMEGAP"),
  c("OMEGAPD", "OMIT", "OVARF", "PHIS", "PK", "PRED", "PRIOR", "PROBLEM", "RCOV", "RCOVI"),
  c("SCATTERPLOT", "SIGMA", "SIGMAP", "SIGMAPD", "SIMULATION", "SIZES", "SLKJDF", "SUBROUTINES"),
  c("SUPER", "SVARF", "TABLE", "THETA", "THETAI", "THETAP", "THETAPV", "THETAR", "TOL", "TTDF"),
  "WARNINGS"
)
nonmem_record_aliases <- c(
  COVR = "COVARIANCE",
  ESTM = "ESTIMATION",
  ESTIMATE = "ESTIMATION",
  INFILE = "DATA",
  OMEGAS = "OMEGA",
  SCATTERS = "SCATTERPLOT",
  SIGMAS = "SIGMA",
  SIML = "SIMULATION",
  SIMULATE = "SIMULATION",
  SUBS = "SUBROUTINES",
  TABLES = "TABLE",
  THETAS = "THETA",
  THI = "THETAI",
  THR = "THETAR",
  THTA = "THETA"
)

#' The records of a control stream
#' @param lines Character: its lines.
#' @return A `stream`.
#' @noRd
split_stream <- function(lines) {
  check_limit(sum(nchar(lines)), "stream_characters", "characters in a control stream")
  # A line of verbatim Fortran begins with a quote, and has no comments of NM-TRAN's kind.
  has_comment <- grepl(";", lines, fixed = TRUE) & !grepl("^\\s*\"", lines)
  comments <- ifelse(has_comment, trimws(sub("^[^;]*;+", "", lines)), "")
  text <- chartr("\t", " ", ifelse(has_comment, sub(";.*", "", lines), lines))
  starts <- grep("^\\s*[$][[:alpha:]]", text)
  if (!length(starts)) {
    abort("nonmem", "This is not a NONMEM control stream: no line begins with `$`.")
  }
  for (line in grep("\\S", text[seq_len(starts[[1]] - 1)])) {
    abort("nonmem", "Line {line} of the control stream stands before its first record.")
  }
  written <- toupper(sub("^\\s*[$]([[:alpha:]]*).*", "\\1", text[starts]))
  text[starts] <- sub("^\\s*[$][[:alpha:]]*", "", text[starts])
  record <- function(written, numbers) {
    name <- full_word(written, c(nonmem_records, names(nonmem_record_aliases)), shortest = 3)
    if (is.na(name)) {
      abort(
        "nonmem",
        "Line {numbers[[1]]} begins the unknown record {ticked(paste0('$', written))}."
      )
    }
    name <- if (name %in% nonmem_records) name else nonmem_record_aliases[[name]]
    list(name = name, lines = numbers, text = text[numbers], comments = comments[numbers])
  }
  unname(Map(record, written, Map(seq, starts, c(starts[-1] - 1, length(text)))))
}

#' The words that some abbreviations stand for
#' @param written Character, in upper case.
#' @param words Character. An abbreviation stands for the first that it begins.
#' @param shortest Number: the least length of an abbreviation.
#' @return Character, NA where there is no such word.
#' @noRd
full_word <- function(written, words, shortest = 3) {
  expand <- function(one) {
    c(words[words == one], words[nchar(one) >= shortest & startsWith(words, one)])[1]
  }
  vapply(written, expand, "", USE.NAMES = FALSE)
}

#' A stream's records of some kinds
#' @param stream List from `split_stream()`.
#' @param names Character.
#' @noRd
records_named <- function(stream, names) Filter(function(record) record$name %in% names, stream)

#' The options of some records, such as `METHOD=1`, `IGNORE(A.EQ.1)` or `NOPRINT`
#' @param records List of records.
#' @return A table with each option's `record` (a name) and `line`; its `word` as written and its
#'   `name` in upper case, both without quotes; and its `value`, or NA. A value keeps its
#'   parentheses and loses its quotes.
#' @noRd
record_options <- function(records) {
  quoted_text <- "\"[^\"\n]*\"|'[^'\n]*'"
  group <- "(\\((?:[^()]++|(?-1))*\\))"
  word <- paste0("(?<word>", quoted_text, "|[^\\s=,()]++|)")
  pattern <- paste0(word, "(?: *=? *", group, "| *= *(?:", quoted_text, "|,?[^\\s,]++|,)?)?")
  tables <- lapply(records, function(record) {
    text <- paste(sub("&\\s*$", "", record$text), collapse = "\n")
    found <- gregexpr(pattern, text, perl = TRUE)[[1]]
    is_kept <- attr(found, "match.length") > 0
    line_at <- function(at) {
      record$lines[findInterval(at, cumsum(c(1, nchar(strsplit(text, "\n")[[1]]) + 1)))]
    }
    left <- regexpr("[()]", gsub(pattern, "", text, perl = TRUE))
    if (left > 0) {
      refuse_in(record, "its parentheses do not match.")
    }
    whole <- regmatches(text, list(found))[[1]][is_kept]
    size <- attr(found, "capture.length")[is_kept, "word"]
    unquoted <- function(text) sub("^([\"'])(.*)\\1$", "\\2", text)
    value <- unquoted(sub("^ *=? *", "", substring(whole, size + 1)))
    word <- unquoted(substr(whole, 1, size))
    list(
      record = rep(record$name, length(word)),
      line = line_at(found[is_kept]),
      word = word,
      name = toupper(word),
      value = replace(value, nchar(whole) == size, NA)
    )
  })
  none <- list(record = "", line = 0L, word = "", name = "", value = "")
  do.call(Map, c(list(c, table_rows(none, 0)), tables))
}

#' Stop at a fault in a control stream, or at something in it that cannot be honoured
#' @param place A record, or a list with a `record`'s name and a `line`.
#' @param ... As for `abort()`: the rest of a sentence.
#' @noRd
refuse_in <- function(place, ...) {
  text <- fill_in(..., frame = parent.frame())
  record <- place[["record"]] %||% place$name
  line <- place[["line"]] %||% place$lines[[1]]
  abort("nonmem", "In ${record}, line {line}: {text}", fields = list(record = record, line = line))
}
