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
#' @return Named list of numbers. It lacks the names that the code does not assign. A value is NA if
#'   it was kept from an earlier record and depends on parameters, or if latentfim cannot compute it.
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
  numbers <- c(fit$theta, program$initial)[names(program$initial)]
  program$definitions <- c(
    as.list(numbers[!names(numbers) %in% c(input_names(fit$model), "MIXNUM")]),
    program$definitions
  )
  # A model leaves out the rows that MDV marks, so the code reads a copy.
  program$data$MDV.item <- program$data$MDV
  program$definitions <- lapply(program$definitions, substituted, alist(MDV = MDV.item))
}

#' An expression's values on every record, from a model that predicts it
#' @inheritParams give_effects
#' @param value Language object.
#' @noRd
solved_value <- function(program, fit, value) {
  program$checks <- list()
  program$columns <- program$columns[!grepl("^[.]|^DV$", names(program$columns))]
  written <- write_formula(program, call("dnorm", value, 1))
  read <- intersect(input_names(fit$model), program$table$name)
  model <- describe_nonmem_model(program, written, read, endpoints = list())
  data <- program$data
  count <- nrow(data)
  rows <- seq_len(count)
  if (is.null(program$states)) {
    data$MDV <- 0
  } else {
    # A model also leaves out an individual without observations, so each such is given one.
    individual <- cumsum(is_first_record(data))
    lasts <- which(
      !duplicated(individual, fromLast = TRUE) & !individual %in% individual[data$MDV == 0]
    )
    added <- data[lasts, ]
    items <- intersect(c("EVID", "MDV", "CMT", nonmem_dose_items), names(data))
    added[items] <- data[rep(match(0, data$MDV), length(lasts)), items]
    rows <- order(c(rows, lasts))
    data <- rbind(data, added)[rows, ]
  }
  problem <- quietly(bind_data(model, data, purpose = "predict"))
  problem$records$observed[] <- TRUE
  means <- predict_rows(problem, c(fit$theta, model$fixed)[problem$parameters$term])$mean
  means[match(seq_len(count), rows[problem$records$row])]
}
