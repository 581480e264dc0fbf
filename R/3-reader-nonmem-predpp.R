# Running `$PK`, `$DES` and `$ERROR` as PREDPP would, which gives a program its compartments: their
# `states`, and the `roots` of their derivatives, initial amounts and doses.

#' Run a stream's records of code for PREDPP
#' @inheritParams declare_nonmem_parameters
#' @noRd
run_predpp <- function(program, stream) {
  code <- function(name) parse_code(records_named(stream, name))
  layout <- read_compartments(stream)
  count <- length(layout$states)
  codes <- data_item(program, "CMT")
  has_output <- (count + 1) %in% abs(on_data(program, codes))
  program$states <- c(layout$states, if (has_output) "output")
  program$random <- c(program$random, "A", "F")
  program$is_dose <- quote(EVID == 1 | EVID == 4)
  program$dose_compartment <- define(program, "dosed", or_default(codes, layout$dose))
  if (layout$dose != 1 || !identical(codes, 0)) {
    program$columns$CMT <- call("ifelse", program$is_dose, program$dose_compartment, quote(CMT))
  }
  run_pk(program, code("PK"))
  reserved <- outer(c("S", "F", "ALAG", "R", "D"), seq_len(count), paste0)
  for (item in setdiff(intersect(reserved, names(program$data)), names(program$current))) {
    refuse_in(layout$place, "the data item {ticked(item)} has a PK parameter's name. Rename it.")
  }
  doses <- dose_roots(program, layout$states)
  amounts <- c(lapply(program$states, as.name), 0)[seq_len(count + 1)]
  program$inputs[paste0("A(", seq_len(count + 1), ")")] <- amounts
  if (layout$advan %in% c(names(nonmem_advans), "ADVAN5", "ADVAN7")) {
    slopes <- advan_slopes(program, layout)
  } else {
    if (!length(records_named(stream, "DES"))) {
      refuse_in(layout$place, "{layout$advan} needs `$DES`.")
    }
    program$inputs[["T"]] <- program$inputs[["T"]] %||% quote(time)
    run_statements(program, code("DES"))
    slopes <- lapply(paste0("DADT(", seq_len(count), ")"), \(name) program$current[[name]] %||% 0)
  }
  program$roots <- c(slope_roots(program, slopes, layout$off), doses)
  program$inputs[["F"]] <- scaled_amount(program, layout)
  run_error(program, code("ERROR"))
}

#' A compartment's number, or a default where the number is 0
#' @param codes Expression of the data.
#' @param default Number.
#' @noRd
or_default <- function(codes, default) folded("ifelse", folded("==", codes, 0), default, codes)

#' The value of the first of some variables that the code has assigned, or NULL
#' @inheritParams define
#' @param names Character.
#' @noRd
assigned_value <- function(program, names) Find(Negate(is.null), program$current[names])

#' The value that some statements give `CALLFL`, which says at which records they are run
#' @inheritParams run_statements
#' @noRd
calling_protocol_of <- function(program, statements) {
  program$current$CALLFL <- -1
  sets_it <- function(statement) {
    identical(statement$target, quote(CALLFL)) || identical(statement$words[1], "(")
  }
  run_statements(program, Filter(sets_it, statements))
  if (!is.numeric(program$current$CALLFL)) {
    refuse_in(program$places$CALLFL, "`CALLFL` must be a number.")
  }
  program$current$CALLFL
}

#' Run `$PK`
#' @inheritParams run_statements
#' @noRd
run_pk <- function(program, statements) {
  inputs <- program$inputs
  protocol <- calling_protocol_of(program, statements)
  if (protocol >= 0) {
    # `$PK` then sees only each individual's first record (1), or the first at each time (0).
    # Its inputs are frozen in between, but the code still runs in every row.
    is_new_time <- call("!=", quote(TIME), carried(program, quote(TIME), 1))
    is_seen <- folded("|", program$is_first, if (protocol == 0) is_new_time else 0)
    seen <- function(item) {
      value <- call("ifelse", is_seen, item, carried(program, item, is_seen))
      define(program, code_text(item), value)
    }
    is_item <- vapply(inputs, code_text, "") %in% c(names(program$data), "NEWIND.1")
    program$inputs[is_item] <- lapply(inputs[is_item], seen)
  }
  run_statements(program, statements)
  if (protocol >= 0 && occurs(program, folded("!", is_seen))) {
    refuse_recursions(program)
  }
  program$inputs <- inputs
  # The code may read `MPAST` before it sets `MTIME`, so `MPAST` counts as kept until here.
  for (name in grep("^MTIME[(]", names(program$current), value = TRUE)) {
    kept <- paste0(sub("MTIME", "MPAST", name), ".before")
    program$definitions[[kept]] <- call(">", quote(time), program$current[[name]])
  }
  neutral <- list(MTDIFF = 0, I_SS = 0, TSCALE = 1, XSCALE = 1)
  for (name in intersect(names(neutral), names(program$current))) {
    if (!identical(program$current[[name]], neutral[[name]])) {
      refuse_in(program$places[[name]], "{ticked(name)} is not supported.")
    }
  }
}

#' Refuse the variables whose kept value is read before their last assignment, if they are needed.
#' Running their code once more would change them.
#' @inheritParams define
#' @noRd
refuse_recursions <- function(program) {
  definitions <- program$definitions
  for (name in names(program$current)) {
    is_own <- unversioned(names(definitions)) == name
    is_branch <- is_own & vapply(definitions, callee, "") == "ifelse"
    earlier <- names(definitions)[seq_along(is_own) <= max(0, which(is_own)) & !is_branch]
    if (any(earlier %in% dependents(definitions, paste0(name, ".before")))) {
      text <- paste(ticked(name), "builds on its kept value, which needs `CALLFL` -1 or -2.")
      program$current[[name]] <- refused_value(program, program$places[[name]], text)
      program$definitions[[max(which(is_own))]] <- program$current[[name]]
    }
  }
}

#' Run `$ERROR`
#' @inheritParams run_statements
#' @noRd
run_error <- function(program, statements) {
  before <- program$current
  is_for_observations <- calling_protocol_of(program, statements) == 0
  program$places$NEWIND <- NULL
  run_statements(program, statements)
  if (is_for_observations) {
    place <- program$places$NEWIND
    if (!is.null(place)) {
      refuse_in(place, "`NEWIND` is not supported where `$ERROR` runs only at observations.")
    }
    # In the other records, the variables keep the values that they had before `$ERROR`.
    names <- stats::setNames(nm = names(program$current))
    values <- lapply(names, current_value, program = program, current = before)
    program$skipped <- values[!mapply(identical, values, program$current)]
  }
}

#' The compartments' initial amounts and the properties of their doses, as `$PK` has left them
#' @inheritParams define
#' @param states Character.
#' @return List of roots, named as the parts of the formula's states.
#' @noRd
dose_roots <- function(program, states) {
  roots <- list()
  for (k in seq_along(states)) {
    is_dosed <- folded("&", program$is_dose, folded("==", program$dose_compartment, k + 0))
    is_coded <- function(code) folded("&", is_dosed, folded("==", data_item(program, "RATE"), code))
    parts <- part_name(c("initial", "f", "alag", "rate", "dur"), states[[k]])
    variables <- c(paste0("A_0(", k, ")"), paste0(c("F", "ALAG", "R", "D"), k))
    rows <- list(program$is_first, is_dosed, is_dosed, is_coded(-1), is_coded(-2))
    is_set <- variables %in% names(program$current) & !vapply(rows, identical, NA, 0)
    roots[parts[is_set]] <- Map(list, value = program$current[variables], rows = rows)[is_set]
  }
  roots
}

#' The roots of the compartments' derivatives, and of the output compartment's if there is one
#' @inheritParams define
#' @param slopes List of expressions, one for each compartment.
#' @param off Numbers: the compartments that are off at first.
#' @noRd
slope_roots <- function(program, slopes, off) {
  output <- length(slopes) + 1
  if (length(program$states) == output) {
    share <- assigned_value(program, c("F0", "FO", paste0("F", output))) %||% 1
    slopes[[output]] <- folded("*", share, folded("-", joined_by("+", slopes)))
    off <- c(off, output)
  }
  codes <- data_item(program, "CMT")
  named <- folded("ifelse", program$is_dose, program$dose_compartment, codes)
  for (k in off) {
    # A record that is no observation turns its compartment on, and a negative number turns it off.
    turns_on <- folded("&", quote(EVID != 0), folded("==", named, k))
    turns_off <- joined_by("|", list(folded("==", codes, -k), program$is_first, quote(EVID >= 3)))
    is_on <- carried(program, turns_on, folded("|", turns_on, turns_off))
    slopes[[k]] <- folded("*", is_on, slopes[[k]])
  }
  roots <- Map(list, value = slopes, rows = list(program$is_later))
  stats::setNames(roots, part_name(rep("d/dt", length(slopes)), program$states))
}

#' `F`: the scaled amount in the compartment that a row observes
#'
#' It is written for the compartments that the run's data observe. The program's `is_unseen` gives
#' the rows that observe another.
#' @inheritParams advan_slopes
#' @noRd
scaled_amount <- function(program, layout) {
  codes <- folded("abs", data_item(program, "CMT"))
  observed <- define(program, "observed", or_default(codes, layout$observation))
  seen <- sort(unique(on_data(program, observed)[on_data(program, program$is_observed) != 0]))
  is_other <- lapply(seen, function(k) folded("!=", observed, k))
  program$is_unseen <- joined_by("&", is_other, program$is_observed)
  if (!all(seen %in% seq_along(program$states))) {
    text <- "the data observe a compartment that the model does not have."
    return(refused_value(program, layout$place, text))
  }
  scaled <- function(k) {
    other <- switch(program$states[[k]], central = "SC", output = "S0")
    scale <- assigned_value(program, c(paste0("S", k), other)) %||% 1
    folded("/", as.name(program$states[[k]]), scale)
  }
  choose <- function(rest, k) folded("ifelse", folded("==", observed, k), scaled(k), rest)
  define(program, "F", Reduce(choose, seen[-1], scaled(c(seen, layout$observation)[[1]])))
}
