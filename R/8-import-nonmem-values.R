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
#' @param etas NULL, or a matrix with columns such as `ETA(1)`. Etas that it lacks are 0.
#' @param units NULL if `etas` has a row per subject, or integer: its row for each row of the data.
#' @return Named list of numbers. It lacks the names that the code does not assign. A value is NA
#'   if it was kept from an earlier record and depends on parameters, or cannot be computed.
#' @noRd
nonmem_values <- function(fit, names, etas = NULL, units = NULL) {
  program <- run_stream(fit$run$stream, run_items(fit))
  names <- intersect(names, c(names(program$current), "F"[!is.null(program$states)]))
  values <- lapply(stats::setNames(nm = names), current_value, program = program)
  kept <- lapply(values, function(value) modelled_kept_values(program, list(value)))
  give_effects(program, fit, etas, units)
  compute <- function(value, kept) {
    if (any(dependencies(program$definitions, list(value)) %in% names(program$refusals))) {
      return(rep(NA_real_, nrow(program$data)))
    }
    is_kept <- rows_depending(program, list(list(value = value, rows = 1)), each_as(kept, 1))
    value <- copied(program, value, each_as(kept, 0))
    is_modelled <- any(all.vars(value) %in% modelled_names(program))
    numbers <- if (is_modelled) solved_value(program, fit, value) else on_data(program, value)
    replace(numbers, on_data(program, is_kept) != 0, NA)
  }
  Map(compute, values, kept)
}

#' Make a program's etas and subpopulation columns of its data, and its idle parameters numbers
#' @param program Environment from `run_stream()`.
#' @inheritParams nonmem_values
#' @noRd
give_effects <- function(program, fit, etas, units) {
  subjects <- match(label_subjects(fit$data[[fit$group]]), fit$ids)
  for (name in eta_names(seq_len(eta_count(fit$run$stream)))) {
    values <- if (name %in% colnames(etas)) etas[units %||% subjects, name] else 0
    program$data[[name]] <- replace(values, is.na(values), 0)
    program$definitions[[name]] <- NULL
  }
  classes <- replace(likeliest_classes(fit)[subjects], is.na(subjects), 1)
  program$data$MIXNUM <- (program$mixture$numbers %||% 1)[classes]
  program$definitions$MIXEST.before <- quote(MIXNUM)
  program$mixture <- NULL
  program$omegas <- list()
  # The tables may show parameters on which the likelihood does not depend.
  initial <- stats::setNames(program$table$value, program$table$name)
  idle <- setdiff(names(initial), input_names(fit$model))
  program$definitions <- c(as.list(c(fit$theta, initial)[idle]), program$definitions)
}

#' An expression's values on every record, from a model that predicts it
#' @inheritParams give_effects
#' @param value Language object.
#' @noRd
solved_value <- function(program, fit, value) {
  # The code reads copies of the items that `as_one_endpoint()` changes.
  marks <- intersect(c("MDV", "CMT", endpoint_items), names(program$data))
  copies <- paste0(marks, ".item")
  program$data[copies] <- program$data[marks]
  copies <- stats::setNames(lapply(copies, as.name), marks)
  program$definitions <- lapply(program$definitions, substituted, copies)
  program$columns <- program$columns[!grepl("^[.]|^DV$", names(program$columns))]
  program$checks <- list()
  written <- write_formula(program, call("dnorm", substituted(value, copies), 1))
  read <- intersect(input_names(fit$model), program$table$name)
  model <- describe_nonmem_model(program, written, read, endpoints = list())
  data <- as_one_endpoint(program$data, has_events = !is.null(program$states))
  problem <- quietly(bind_data(model, data, purpose = "predict"))
  problem$records$observed[] <- TRUE
  means <- predict_rows(problem, c(fit$theta, model$fixed)[problem$parameters$term])$mean
  means[match(seq_len(nrow(program$data)), data$.row[problem$records$row])]
}

#' Data of which a model with one endpoint leaves out no record
#'
#' A model leaves out an individual without observations, and without events any row that MDV marks.
#' @param data Data frame.
#' @inheritParams with_event_items
#' @return Data frame. `.row` is each row's number in `data`, or NA for one that was added.
#' @noRd
as_one_endpoint <- function(data, has_events) {
  data <- cbind(data[!names(data) %in% endpoint_items], .row = seq_len(nrow(data)))
  if (!has_events) {
    return(replace(data, "MDV", 0))
  }
  example <- match(0, data$MDV)
  if (!is.null(data[["CMT"]])) {
    # A negative CMT also turns its compartment off.
    data$CMT[data$EVID == 0 & data$CMT >= 0] <- abs(data$CMT[[example]])
  }
  individual <- cumsum(is_first_record(data))
  is_unseen <- !individual %in% individual[data$MDV == 0]
  lasts <- which(is_unseen & !duplicated(individual, fromLast = TRUE))
  added <- data[lasts, ]
  items <- intersect(c("EVID", "MDV", "CMT", nonmem_dose_items), names(data))
  added[items] <- data[rep(example, length(lasts)), items]
  added$.row[] <- NA
  rbind(data, added)[order(c(data$.row, lasts)), ]
}
