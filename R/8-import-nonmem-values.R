# The values of a NONMEM stream's variables in a fit, for its tables.

#' A fit's data without the columns that its model added or renamed
#' @inheritParams nonmem_values
#' @noRd
run_items <- function(fit) {
  rule <- fit$model$data_rules$computed
  data <- fit$data[names(fit$data) %in% c(fit$run$items, rule$renamed)]
  names(data)[match(rule$renamed, names(data))] <- names(rule$renamed)
  replace(data, names(fit$run$replaced), fit$run$replaced)
}

#' Variables of a run's code, in each row of the data
#' @param fit A `latentfim_mixed_fit` that was made from a run.
#' @param names Character, in upper case.
#' @param effects NULL for the typical individual, or a matrix of the effects, a row per subject.
#' @param inner List of such matrices for the groups of each nested level.
#' @return Named list of numbers. It lacks the names that the code does not assign. A value is NA if
#'   it was kept from an earlier record and depends on parameters, or if latentfim cannot compute it.
#' @noRd
nonmem_values <- function(fit, names, effects = NULL, inner = list()) {
  data <- run_items(fit)
  program <- run_stream(fit$run$stream, data)
  classes <- likeliest_classes(fit)
  program$definitions$MIXEST.before <- quote(MIXNUM)
  read <- input_names(fit$model)
  # The tables may show parameters and effects on which the likelihood does not depend.
  idle <- c(as.list(program$initial), each_as(eta_names(seq_len(limits$stream_values)), 0))
  idle[names(fit$theta)] <- as.list(fit$theta)
  program$definitions <- c(
    program$definitions,
    idle[
      names(idle) %in%
        setdiff(unlist(lapply(program$definitions, all.vars)), c(read, names(program$definitions)))
    ]
  )
  value_of <- function(name) {
    value <- current_value(program, name)
    kept <- modelled_kept_values(program, list(value))
    if (any(dependencies(program$definitions, list(value)) %in% names(program$refusals))) {
      return(rep(NA_real_, nrow(data)))
    }
    if (!any(all.vars(value) %in% modelled_names(program))) {
      return(on_data(program, value))
    }
    is_kept <- rows_depending(program, list(list(value = value, rows = 1)), each_as(kept, 1))
    written <- write_formula(program, call("dnorm", copied(program, value, each_as(kept, 0)), 1))
    model <- describe_nonmem_model(program, written, read, endpoints = list())
    problem <- quietly(bind_data(model, data, purpose = "predict"))
    theta <- c(fit$theta, model$fixed)[problem$parameters$term]
    rows <- problem$records$row
    problem$records$observed[] <- TRUE
    values <- replace(
      rep(NA_real_, nrow(data)),
      rows,
      predict_rows(problem, theta, effects, inner, classes = classes)$mean
    )
    replace(values, on_data(program, is_kept) != 0, NA)
  }
  lapply(
    stats::setNames(
      nm = intersect(names, c(names(program$current), "F"[!is.null(program$states)]))
    ),
    value_of
  )
}
