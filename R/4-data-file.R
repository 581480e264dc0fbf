# `read_pk_data()`: a text file's encoding, decimal mark and column types. 4-data-file-cells.R
# splits the lines into cells, and 4-data-file-comments.R finds the rows to skip.

#' Read a NONMEM- or Monolix-style table
#'
#' Reads a text table of doses and observations, and works out how it was saved. If the file is
#' ambiguous, the error names the line and the argument that settles the question.
#'
#' * Columns may be separated by commas, semicolons, tabs or spaces. A cell in double quotes may
#'   hold separators and line breaks.
#' * Numbers may have decimal commas, or Fortran's exponent as in `1.0D+02` and `1.0+02`. Shorter
#'   forms, such as `1D2` and `2-1`, are read with a message where they cannot be names or ranges.
#'   Empty cells, `.`, `NA`, `N/A` and a spreadsheet's `#N/A` are missing.
#' * The header is the first line that names an identifier, time or dose column, and may begin with
#'   `#`. Titles above the header, repeats of it, empty lines, and lines that begin with `#` or `@`
#'   are skipped. A column without a name is called `V5`, if it is the fifth.
#' * A row of units below the header, rows of totals, remarks, and rows that are commented out are
#'   skipped with a message. A row is commented out by `C` in a column of that name, or by a letter
#'   or a mark such as `;` before its first value. Where the letter may be part of an identifier,
#'   the row is kept with a warning, and `ignore` settles the question.
#' * Clock times in `TIME`, `TAD` and `II` become hours, so that `8:30` is 8.5. With a date column
#'   as well, `TIME` becomes the hours since each subject's first record and the dates are dropped;
#'   see [latentfim-data].
#' * The encoding may be UTF-8 or UTF-16, with or without a byte-order mark. Anything else is read
#'   as Latin-1 (Windows-1252), with a message. Lines may end in any way.
#' * Identifiers (`ID`, `SUBJECT` and the like) stay text if any would change as a number, so that
#'   `007` and `7` are two subjects. So does any column in which some values differ only by leading
#'   zeros. Other columns are numbers if all their values are.
#'
#' @param path String: the file.
#' @param sep `NULL`, or a string: `","`, `";"`, `"\t"` or `" "`.
#' @param dec `NULL`, or a string: the decimal mark, `"."` or `","`.
#' @param encoding `NULL`, or a string that [iconv()] knows.
#' @param ignore `NULL`, or character: the marks that begin the lines to skip, besides `#` and `@`.
#'   As in NONMEM's `IGNORE`, `"@"` stands for any letter. `""` keeps all other lines.
#' @return A data frame.
#' @seealso [pk_conc()] for the meaning of the columns.
#' @examples
#' head(read_pk_data(system.file("extdata", "infusions.csv", package = "latentfim")))
#' @export
read_pk_data <- function(path, sep = NULL, dec = NULL, encoding = NULL, ignore = NULL) {
  if (missing(path) || !is_string(path)) {
    abort("argument", "`path` must be the name of one file.")
  }
  if (!is.null(sep)) {
    check_choice(sep, separators, "sep")
  }
  if (!is.null(dec)) {
    check_choice(dec, c(".", ","), "dec")
  }
  if (!is.null(encoding) && !is_string(encoding)) {
    abort("argument", "`encoding` must be a string.")
  }
  if (!is.null(ignore) && (!is.character(ignore) || anyNA(ignore))) {
    abort("argument", "`ignore` must be the marks that begin comments, such as \"C\".")
  }
  lines <- read_lines(path, encoding)
  header <- find_header(lines, sep)
  cells <- without_annotations(read_cells(lines, header, ignore))
  if (is.null(ignore)) {
    cells <- without_lettered_rows(cells)
  }
  dec <- dec %||% find_decimal_mark(cells, header$sep)
  table <- list2DF(Map(
    convert_cells,
    cells$columns,
    names(cells$columns),
    MoreArgs = list(dec = dec, numbers = cells$numbers)
  ))
  with_hours(table)
}

#' A file's lines in UTF-8
#' @param path,encoding The arguments of `read_pk_data()`.
#' @noRd
read_lines <- function(path, encoding) {
  if (!utils::file_test("-f", path) || file.access(path, 4) != 0) {
    abort("file", "There is no readable file {quoted(path)}.")
  }
  bytes <- readBin(path, "raw", file.size(path))
  encoding <- encoding %||% find_encoding(bytes)
  if (is.na(encoding)) {
    bytes <- decode_by_line(bytes)
    encoding <- "UTF-8"
  }
  decoded <- tryCatch(iconv(list(bytes), encoding, "UTF-8"), error = function(error) NA_character_)
  if (is.na(decoded)) {
    abort(
      "file",
      "The file is not text in the encoding {encoding}. Give its `encoding`, or save it as CSV."
    )
  }
  Encoding(decoded) <- "UTF-8"
  text <- gsub("\ufeff|\u200b|\u001a", "", gsub("\u00a0", " ", gsub("\r+\n|\r", "\n", decoded)))
  strsplit(text, "\n", fixed = TRUE)[[1]]
}

#' The encoding that some bytes show; NA if they are text in no form of Unicode
#' @param bytes Raw vector.
#' @noRd
find_encoding <- function(bytes) {
  start <- paste(utils::head(bytes, 4), collapse = "")
  if (grepl("^(504b0304|d0cf11e0|1f8b)", start)) {
    abort("file", "The file is a spreadsheet or an archive. Save it as CSV.")
  }
  marks <- c(fffe0000 = "UTF-32LE", `0000feff` = "UTF-32BE", fffe = "UTF-16LE", feff = "UTF-16BE")
  marked <- marks[startsWith(start, names(marks))]
  if (length(marked)) {
    return(marked[[1]])
  }
  zeros <- which(bytes == 0)
  if (length(zeros)) {
    return(if (mean(zeros %% 2) < 0.5) "UTF-16LE" else "UTF-16BE")
  }
  if (validUTF8(rawToChar(bytes))) "UTF-8" else NA
}

#' Bytes in UTF-8. Each line is judged alone, since files are often joined from several sources.
#' @inheritParams find_encoding
#' @noRd
decode_by_line <- function(bytes) {
  inform(
    "encoding",
    "Lines that are not UTF-8 were read as Latin-1. If their letters look wrong, give `encoding`."
  )
  lines <- strsplit(rawToChar(bytes), "\n", fixed = TRUE, useBytes = TRUE)[[1]]
  Encoding(lines) <- "bytes"
  charToRaw(paste(as_utf8(lines), collapse = "\n"))
}

#' The decimal mark that the cells show
#' @param cells List from `read_cells()`.
#' @param sep String.
#' @noRd
find_decimal_mark <- function(cells, sep) {
  columns <- cells$columns[!grepl(identifier_pattern, names(cells$columns), TRUE)]
  values <- unlist(columns, use.names = FALSE)
  example <- function(found) {
    paste0(quoted(values[found][[1]]), " in line ", rep(cells$numbers, length(columns))[found][[1]])
  }
  having <- function(mark) {
    grepl(paste0("^[-+]?[0-9]*[", mark, "][0-9]+([eEdD][-+]?[0-9]+|[-+]0[0-9])?$"), values)
  }
  could_be_grouped <- grepl("^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$", values)
  commas <- having(",")
  points <- having(".")
  settle <- " Say which mark is decimal with `dec`; the other then groups thousands."
  if (any(commas) && any(points)) {
    abort(
      "ambiguous_file",
      "The file has both decimal commas ({example(commas)}) and decimal points ",
      "({example(points)}).{settle}"
    )
  }
  doubtful <- if (any(commas)) commas else points & sep == ";"
  if (any(doubtful) && all(could_be_grouped[doubtful])) {
    abort(
      "ambiguous_file",
      "The mark in {example(doubtful)} could be a decimal one or group thousands.{settle}"
    )
  }
  if (any(commas)) "," else "."
}

#' A column's cells as numbers if they all are, else as text
#' @param cells Character.
#' @param name,dec Strings.
#' @param numbers Integer: each row's line in the file.
#' @noRd
convert_cells <- function(cells, name, dec, numbers) {
  cells[cells %in% setdiff(missing_marks, "NaN")] <- NA
  if (grepl(identifier_pattern, name, TRUE)) {
    whole <- sub("[.,]0+$", "", cells)
    # NONMEM's output tables write every number with an exponent.
    if (all(grepl("^[0-9][.][0-9]+[EeDd]?[+]0[0-4]$", cells))) {
      whole <- label_subjects(parse_numbers(cells)$numbers)
    }
    is_safe <- all(is.na(cells) | grepl("^(0|-?[1-9][0-9]{0,14})$", whole)) &&
      length(unique(whole)) == length(unique(cells))
    return(if (is_safe) as.double(whole) else cells)
  }
  other <- setdiff(c(".", ","), dec)
  numerals <- gsub("\u2212", "-", cells, fixed = TRUE)
  is_grouped <- grepl(
    paste0("^[-+]?[1-9][0-9]{0,2}([", other, " \u202f'][0-9]{3})+([", dec, "][0-9]*)?$"),
    numerals
  )
  numerals[is_grouped] <- gsub(paste0("[", other, " \u202f']"), "", numerals[is_grouped])
  has_other <- grepl(paste0("^[-+]?[0-9]*[", other, "][0-9]+$"), numerals)
  if (any(has_other)) {
    abort(
      "ambiguous_file",
      "{quoted(cells[has_other][[1]])} in line {numbers[has_other][[1]]} does not have the ",
      "decimal mark {quoted(dec)}."
    )
  }
  numerals <- with_plain_exponents(chartr(dec, ".", numerals), name, numbers)
  parsed <- parse_numbers(numerals)
  is_code <- any(grepl("^0[0-9]+$", cells)) &&
    length(unique(parsed$numbers)) < length(unique(cells))
  if (is_code) {
    return(cells)
  }
  if (any(parsed$is_text)) ifelse(parsed$is_text, cells, numerals) else parsed$numbers
}

#' A column in which Fortran's short forms `1D2`, `1+2` and `2-1` have an E, unless they may be
#' names, as "2D6" and "3+4" are, or ranges, as "0-4" is
#' @param numerals Character, with decimal points.
#' @inheritParams convert_cells
#' @noRd
with_plain_exponents <- function(numerals, name, numbers) {
  pattern <- "^([-+]?(?:[0-9]+[.]?[0-9]*|[.][0-9]+))(?:[dD]|(?=[-+]))([-+]?[0-9]{1,3})$"
  is_short <- grepl(pattern, numerals, perl = TRUE)
  is_short[is_short] <- parse_numbers(numerals[is_short])$is_text
  if (!any(is_short)) {
    return(numerals)
  }
  short <- numerals[is_short]
  part <- function(which) as.double(sub(pattern, which, short, perl = TRUE))
  is_range <- part("\\1") >= 0 & part("\\1") < -part("\\2")
  has_numbers <- any(!is.na(parse_numbers(numerals)$numbers))
  is_numeric <- toupper(name) %in%
    c("TIME", "DV", dose_items) ||
    (has_numbers && all(grepl("[.dD]", short)))
  if (!is_numeric || all(is_range)) {
    return(numerals)
  }
  numerals[is_short] <- sub(pattern, "\\1E\\2", short, perl = TRUE)
  inform(
    "exponent",
    "{ticked(name)} has Fortran's exponents: {quoted(short[[1]])} in line ",
    "{numbers[is_short][[1]]} was read as {as.double(numerals[is_short][[1]])}."
  )
  numerals
}

#' A table with its clock times as hours
#' @param table Data frame.
#' @noRd
with_hours <- function(table) {
  id <- grep(identifier_pattern, names(table), TRUE)[1]
  clocks <- grep("^(time|tad|ii)$", names(table), TRUE, value = TRUE)
  if (is.na(id) && length(date_columns(table))) {
    # The hours count from each subject's first record, so they wait until the subjects are known.
    return(table)
  }
  labels <- if (is.na(id)) rep("1", nrow(table)) else label_subjects(table[[id]])
  sheet <- list(data = table, subject = match(labels, unique(labels)), ids = unique(labels))
  table <- tryCatch(read_clocks(sheet, clocks)$data, latentfim_error_date = function(error) {
    warn("date", "The clock times were left as text. {conditionMessage(error)}")
    table
  })
  table[clocks] <- lapply(table[clocks], function(x) if (is.object(x)) as.double(x) else x)
  table
}
