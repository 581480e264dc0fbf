# Running NONMEM's `IF` blocks and loops symbolically: see 3-reader-nonmem-program.R.

#' Run both branches of an `IF`, and let its condition choose between the values that they leave
#' @inheritParams run_assignment
#' @noRd
run_if <- function(program, statement) {
  place <- statement$place
  condition <- define(program, "condition", symbolic_value(statement$condition, program, place))
  before <- program$current
  if (is.numeric(condition)) {
    run_statements(program, if (identical(condition, 0)) statement$otherwise else statement$then)
  } else {
    run_statements(program, statement$then)
    then <- program$current
    program$current <- before
    run_statements(program, statement$otherwise)
    merge_branches(program, condition, then, program$current)
  }
  tested <- all.vars(statement$condition)
  if ("ICALL" %in% tested && identical(condition, 0)) {
    refuse_initialisation(program, statement)
  }
  if ("A_0FLG" %in% tested) {
    refuse_changing_baselines(program, before, place)
  }
}

#' Refuse what a block assigns only before the estimation, when `ICALL` is 0 or 1, if it is needed
#' @inheritParams run_assignment
#' @noRd
refuse_initialisation <- function(program, statement) {
  holds_at <- function(stage) {
    condition <- do.call(substitute, list(statement$condition, list(ICALL = stage)))
    !identical(symbolic_value(condition, program, statement$place), 0)
  }
  targets <- function(block) {
    lapply(block, \(each) {
      c(lapply(c(each$target), code_text), targets(c(each$then, each$otherwise)))
    })
  }
  for (name in if (holds_at(0) || holds_at(1)) unique(unlist(targets(statement$then)))) {
    text <- paste(ticked(name), "is assigned before the estimation, which is not supported.")
    if (name %in% names(program$data)) {
      refuse_in(statement$place, text)
    }
    program$current[[name]] <- refused_value(program, statement$place, text)
  }
}

#' Refuse what is assigned under `A_0FLG` from data that change within an individual, if it is
#' needed after that block. NONMEM would keep the first value.
#' @inheritParams refused_value
#' @param before Named list: the variables' values before the block.
#' @noRd
refuse_changing_baselines <- function(program, before, place) {
  for (name in grep("^A_0[(]", names(program$current), value = TRUE, invert = TRUE)) {
    value <- program$current[name]
    items <- if (!identical(value, before[name])) inputs_of(program$definitions, value)
    if (change_within_individuals(program, intersect(items, names(program$data)))) {
      text <- "is assigned under `A_0FLG` from data that change. Use `IF (NEWIND.NE.2)`."
      program$current[[name]] <- refused_value(program, place, paste(ticked(name), text))
    }
  }
}

#' Make the variables' values those of one branch or of another
#' @inheritParams define
#' @param condition Symbol.
#' @param then,otherwise Named lists: the values at the end of each branch.
#' @noRd
merge_branches <- function(program, condition, then, otherwise) {
  force(otherwise)
  # An individual is in one class throughout, so what a class does not assign has no value.
  is_by_class <- !is.null(program$mixture) &&
    identical(inputs_of(program$definitions, list(condition)), "MIXNUM")
  for (name in union(names(then), names(otherwise))) {
    # NM-TRAN sets a random variable to zero where its first assignment is not reached.
    unassigned <- if (name %in% program$random) 0 else current_value(program, name, list())
    if (is_by_class && identical(unassigned, as.name(paste0(name, ".before")))) {
      unassigned <- NaN
    }
    values <- list(then[[name]] %||% unassigned, otherwise[[name]] %||% unassigned)
    if (!identical(values[[1]], values[[2]])) {
      value <- define(program, name, call("ifelse", condition, values[[1]], values[[2]]))
      program$current[[name]] <- value
    }
  }
}

#' Unroll a `DO WHILE`, as often as any row of the data repeats it
#' @inheritParams run_assignment
#' @noRd
run_loop <- function(program, statement) {
  place <- statement$place
  is_running <- 1
  for (turn in seq_len(limits$stream_values)) {
    is_running <- folded("&", is_running, symbolic_value(statement$condition, program, place))
    is_running <- define(program, "loop", is_running)
    inputs <- inputs_of(program$definitions, list(is_running))
    if (!all(inputs %in% names(program$data))) {
      refuse_in(
        place,
        "a loop's condition may depend only on numbers and on its own record's data."
      )
    }
    if (!occurs(program, is_running)) {
      return(add_check(
        program,
        is_running,
        place,
        "repeats a loop more often than the run's own data"
      ))
    }
    before <- program$current
    run_statements(program, statement$then)
    if (!is.numeric(is_running)) {
      merge_branches(program, is_running, program$current, before)
    }
  }
  refuse_in(place, "a loop may be repeated at most {limits$stream_values} times.")
}
