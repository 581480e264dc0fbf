# Reading NONMEM's listing: the stream that it repeats, its counts of the data, and its estimates.

# The name of the method in the files of `write_nonmem()`.
written_title <- "Exact Likelihood (latentfim)"

listing_counts <- c(
  records = "NO. OF DATA RECS IN DATA SET:",
  observations = "TOT. NO. OF OBS RECS:",
  individuals = "TOT. NO. OF INDIVIDUALS:"
)

#' The lines of a file that NONMEM wrote
#'
#' A listing holds stray bytes, and its dates are in any encoding. Only its ASCII is used.
#' @param path String.
#' @noRd
read_output_lines <- function(path) {
  if (file.access(path, 4) != 0) {
    abort("file", "There is no readable file {quoted(path)}.")
  }
  iconv(readLines(path, warn = FALSE, skipNul = TRUE), "latin1", "ASCII", sub = "")
}

#' What a listing says of the first problem
#' @inheritParams read_output_lines
#' @return List: the `stream` or NULL, the `counts`, the `steps`, and the last one's `status`.
#' @noRd
read_listing <- function(path) {
  lines <- trimws(read_output_lines(path))
  is_later <- grepl("PROBLEM NO[.]: +([2-9]|1[0-9])", lines, perl = TRUE)
  lines <- lines[cumsum(is_later) == 0]
  is_output <- cumsum(grepl("^(NM-TRAN MESS|WARNINGS AND|License|1NONLINEAR)", lines)) > 0
  echo <- lines[!is_output & cumsum(startsWith(lines, "$")) > 0]
  lines <- lines[is_output]
  # Before NONMEM 7, a listing has one step and no tags.
  is_start <- startsWith(lines, "#METH:")
  pieces <- if (any(is_start)) split(lines, cumsum(is_start))[-1] else list(lines)
  pieces <- Filter(function(lines) !any(grepl("OPTIMALITY|Chain Method", lines[1])), pieces)
  numbers <- trimws(sub(".*:", "", lines[startsWith(lines, "#TBLN:")]))
  steps <- lapply(pieces, listing_step)
  status <- "^0(MINIMIZATION|PROGRAM TERMINATED)|^DUE TO |^[A-Z -]+ COMPLETED"
  status <- grep(status, unlist(utils::tail(pieces, 1)), value = TRUE, perl = TRUE)
  list(
    stream = tryCatch(split_stream(echo), latentfim_error = function(error) NULL),
    counts = vapply(listing_counts, function(label) field_numbers(listed(lines, label)), 1),
    steps = unname(Map(c, steps, number = numbers[as.integer(names(pieces) %||% 1)])),
    status = if (length(status)) paste(unique(sub("^0", "", status)), collapse = " ")
  )
}

#' The text after the first of a label, or NA
#' @param lines Character.
#' @param label String, which ends in a colon.
#' @noRd
listed <- function(lines, label) {
  trimws(sub("^[^:]*:", "", grep(label, lines, fixed = TRUE, value = TRUE)[1]))
}

#' The `step` that some lines of a listing report
#' @inheritParams listed
#' @noRd
listing_step <- function(lines) {
  is_yes <- function(label) listed(lines, label) %in% "YES"
  title <- listed(lines, "#METH:")
  if (is.na(title)) {
    title <- paste0(
      if (is_yes("LAPLACIAN OBJ. FUNC.:")) "Laplacian" else "First Order",
      if (is_yes("CONDITIONAL ESTIMATES USED:")) " Conditional Estimation",
      if (is_yes("EPS-ETA INTERACTION:")) " with Interaction",
      if (is_yes("ESTIMATION STEP OMITTED:")) " (Evaluation)"
    )
  }
  value <- grep("^(#OBJV:)?[*]+ +-?[0-9]*[.][0-9]+(E[-+][0-9]+)? +[*]+$", lines, value = TRUE)[1]
  estimates <- listed_parameters(lines, "FINAL PARAMETER ESTIMATE")
  # The search's last iteration gives the estimated parameters with two more digits.
  iteration <- cumsum(startsWith(lines, "NPARAMETR:"))
  after <- lines[iteration == max(iteration, 1)]
  finer <- listed_numbers(after[cumsum(startsWith(after, "PARAMETER:")) == 0])
  refined <- function(estimate) {
    near <- unique(finer[agree_to_digits(estimate, finer, 3) %in% TRUE])
    if (length(near) == 1) near else estimate
  }
  list(
    title = title,
    digits = 3,
    estimates = vapply(estimates, refined, 1),
    objective = field_numbers(gsub("#OBJV:|[* ]", "", value)),
    errors = listed_parameters(lines, "STANDARD ERROR OF ESTIMATE")
  )
}

#' The numbers with exponents in some lines, with NA for the dots that stand for none
#' @inheritParams listed
#' @noRd
listed_numbers <- function(lines) {
  pattern <- "-?[0-9][.][0-9]+E?[-+][0-9]+|[.]{9}|NaN"
  field_numbers(as.character(unlist(regmatches(lines, gregexpr(pattern, lines, perl = TRUE)))))
}

#' The values of THETA, OMEGA and SIGMA under a heading, by name; none if the heading is absent
#' @inheritParams listed
#' @param heading String.
#' @noRd
listed_parameters <- function(lines, heading) {
  is_start <- startsWith(lines, "*") & grepl(heading, lines, fixed = TRUE)
  lines <- lines[cumsum(is_start) == 1]
  is_part <- grepl("^((THETA|OMEGA|SIGMA) - |[*]{50}|#|Elapsed)", lines, perl = TRUE)
  parts <- split(lines, cumsum(is_part))
  # The line of stars that closes the heading is followed by the values, and then by another one.
  parts <- parts[cumsum(startsWith(vapply(parts, `[[`, "", 1), strrep("*", 50))) < 2]
  read <- function(name) {
    part <- Find(function(lines) grepl(paste0("^", name, " - (VECTOR|COV)"), lines[[1]]), parts)
    values <- listed_numbers(part)
    names <- if (name == "THETA") {
      paste0(name, seq_along(values), recycle0 = TRUE)
    } else {
      triangle_names(name, ceiling((sqrt(8 * length(values) + 1) - 1) / 2))
    }
    stats::setNames(values[seq_along(names)], names)
  }
  c(read("THETA"), read("SIGMA"), read("OMEGA"))
}

#' The names of a matrix's lower triangle, by rows
#' @param name String: the matrix's.
#' @param size Number of rows.
#' @noRd
triangle_names <- function(name, size) {
  entry_name(name, rep(seq_len(size), seq_len(size)), sequence(seq_len(size)))
}

#' Whether some numbers could be others rounded
#' @param rounded,exact Numbers.
#' @param digits Number of significant digits.
#' @noRd
agree_to_digits <- function(rounded, exact, digits) {
  unit <- 10^(floor(log10(abs(rounded))) + 1 - digits)
  abs(rounded - exact) <= 0.51 * unit
}
