# PREDPP's compartment models: `$SUBROUTINES` and `$MODEL`. Every ADVAN becomes differential equations,
# in which the core recognises the usual compartments and solves them in closed form.

# Each ADVAN's compartments, and its rate constants: `K` eliminates from the central compartment, and
# the others are named as NONMEM numbers them without a depot.
nonmem_advans <- list(
  ADVAN1 = "central",
  ADVAN2 = c("depot", "central"),
  ADVAN3 = c("central", "peripheral"),
  ADVAN4 = c("depot", "central", "peripheral"),
  ADVAN10 = "central",
  ADVAN11 = c("central", "peripheral", "peripheral2"),
  ADVAN12 = c("depot", "central", "peripheral", "peripheral2")
)

# For each TRANS, by the number of compartments beside any depot, the rate constants in the order
# K, K12, K21, K13, K31. They are written for models without a depot, whose numbers are one lower.
nonmem_rates <- list(
  TRANS1 = list(alist(K), alist(K, K12, K21), alist(K, K12, K21, K13, K31)),
  TRANS2 = list(alist(CL / V)),
  TRANS3 = list(NULL, alist(CL / V, Q / V, Q / (VSS - V))),
  TRANS4 = list(
    NULL,
    alist(CL / V1, Q / V1, Q / V2),
    alist(CL / V1, Q2 / V1, Q2 / V2, Q3 / V1, Q3 / V3)
  ),
  TRANS5 = list(NULL, alist(k, ALPHA + BETA - k21 - k, k21)),
  TRANS6 = list(
    NULL,
    alist(ALPHA * BETA / K21, ALPHA + BETA - K21 - ALPHA * BETA / K21, K21),
    alist(k3, ALPHA + BETA + GAMMA - k3 - k13 - K21 - K31, K21, k13, K31)
  )
)

# What the rate constants of TRANS5 and TRANS6 share, each in terms of those before it.
nonmem_rate_parts <- alist(
  k21 = (AOB * BETA + ALPHA) / (AOB + 1),
  k = ALPHA * BETA / k21,
  k3 = ALPHA * BETA * GAMMA / (K21 * K31),
  k13 = (ALPHA *
    BETA +
    ALPHA * GAMMA +
    BETA * GAMMA +
    K31^2 -
    K31 * (ALPHA + BETA + GAMMA) -
    k3 * K21) /
    (K21 - K31)
)

#' The subroutines that a stream names, and its compartments
#' @inheritParams records_named
#' @return List: the `advan`, the `trans` and their `place`; the `states`; the numbers of the default
#'   compartments for a `dose` and an `observation`; and those that are `off` at first.
#' @noRd
read_compartments <- function(stream) {
  options <- record_options(records_named(stream, "SUBROUTINES"))
  place <- list(record = "SUBROUTINES", line = c(options$line, stream[[1]]$lines)[[1]])
  words <- toupper(ifelse(
    options$name %in% c("ADVAN", "TRANS") & grepl("^[0-9]", options$value),
    paste0(options$name, options$value),
    ifelse(options$name %in% c("ADVAN", "TRANS", "SS", "SUBROUTINES"), options$value, options$name)
  ))
  for (k in which(!grepl("^(ADVAN|TRANS|SS)[0-9]+$|^(TOL|ATOL|SSTOL|SSATOL|DP|DOUBLE)$", words))) {
    refuse_in(
      table_rows(options, k),
      "{ticked(options$word[[k]])} names a subroutine of the user's, which latentfim cannot run."
    )
  }
  advan <- grep("^ADVAN", words, value = TRUE)[1]
  if (!advan %in% paste0("ADVAN", c(1:15, 18))) {
    refuse_in(place, "`$PK` needs one of ADVAN1 to ADVAN15, or ADVAN18.")
  }
  states <- nonmem_advans[[advan]]
  layout <- if (is.null(states)) {
    read_model_record(records_named(stream, "MODEL"), place)
  } else {
    list(states = states, dose = 1, observation = match("central", states), off = numeric())
  }
  c(
    list(
      advan = advan,
      trans = c(grep("^TRANS", words, value = TRUE), "TRANS1")[[1]],
      place = place
    ),
    layout
  )
}

#' The compartments of `$MODEL`, as for `read_compartments()`
#' @param records List of records.
#' @inheritParams refuse_in
#' @noRd
read_model_record <- function(records, place) {
  options <- record_options(records)
  known <- c(
    "COMPARTMENT",
    "NCOMPARTMENTS",
    "NCM",
    "NCOMPS",
    "NPARAMETERS",
    "NPARAMS",
    "NEQUILIBRIUM"
  )
  names <- full_word(options$name, known)
  for (k in which(is.na(names) | (names == "NEQUILIBRIUM" & options$value != "0"))) {
    refuse_in(table_rows(options, k), "{ticked(options$word[[k]])} is not supported.")
  }
  words <- strsplit(
    trimws(gsub("[(),\"']", " ", toupper(options$value[names == "COMPARTMENT"]))),
    " +"
  )
  count <- max(
    length(words),
    parse_numbers(options$value[startsWith(names, "NC")])$numbers,
    na.rm = TRUE
  )
  if (!count %in% seq_len(limits$states)) {
    refuse_in(place, "this ADVAN needs `$MODEL`, with 1 to {limits$states} compartments.")
  }
  attributes <- c(
    "DEFDOSE",
    "DEFOBSERVATION",
    "INITIALOFF",
    "NOOFF",
    "NODOSE",
    "EQUILIBRIUM",
    "EXCLUDE"
  )
  having <- function(attribute) {
    which(vapply(words, \(each) attribute %in% full_word(each[!is.na(each)], attributes, 4), NA))
  }
  if (length(having("EQUILIBRIUM"))) {
    refuse_in(records[[1]], "equilibrium compartments are not supported.")
  }
  labels <- tolower(vapply(words, `[`, "", 1))[seq_len(count)]
  first <- function(...) c(..., 1)[[1]]
  is_plain <- grepl("^[a-z][a-z0-9_]*$", labels) &
    labels == make.names(labels) &
    !duplicated(labels) &
    !grepl("^(a[0-9]+|t|d|time|output|mean|exit)$", labels)
  list(
    states = ifelse(is_plain, labels, paste0("a", seq_len(count))),
    dose = first(
      having("DEFDOSE"),
      which(labels == "depot"),
      setdiff(seq_len(count), having("NODOSE"))
    ),
    observation = first(having("DEFOBSERVATION"), which(labels == "central")),
    off = having("INITIALOFF")
  )
}

#' The value of the first of some variables that the code has assigned
#' @inheritParams define
#' @param names Character.
#' @noRd
assigned_value <- function(program, names) Find(Negate(is.null), program$current[names])

#' The equations of an ADVAN that has no `$DES`
#' @inheritParams define
#' @param model List from `read_compartments()`.
#' @return List of expressions, one for each compartment.
#' @noRd
advan_slopes <- function(program, model) {
  amounts <- lapply(model$states, as.name)
  flows <- if (model$advan %in% c("ADVAN5", "ADVAN7")) {
    general_flows(program, model)
  } else {
    usual_flows(program, model)
  }
  lapply(seq_along(amounts), function(k) {
    amount <- function(flow) folded("*", flow$rate, amounts[[flow$from]])
    gains <- lapply(Filter(\(flow) flow$to == k, flows), amount)
    Reduce(
      \(sum, flow) folded("-", sum, amount(flow)),
      Filter(\(flow) flow$from == k, flows),
      joined_by("+", gains)
    )
  })
}

#' The flows of ADVAN5 and ADVAN7, from variables such as `K12` or `K1T10`
#' @inheritParams advan_slopes
#' @return List of flows, each with the compartments that it goes `from` and `to`, and its `rate`.
#' @noRd
general_flows <- function(program, model) {
  count <- length(model$states)
  pairs <- expand.grid(from = seq_len(count), to = 0:(count + 1))
  pairs <- pairs[pairs$from != pairs$to, ]
  pairs <- rbind(
    cbind(pairs, name = paste0("K", pairs$from, pairs$to)),
    cbind(pairs, name = paste0("K", pairs$from, "T", pairs$to))
  )
  pairs <- pairs[pairs$name %in% names(program$current), ]
  for (name in pairs$name[duplicated(pairs$name)]) {
    refuse_in(
      program$places[[name]],
      "{ticked(name)} is ambiguous. Put a T between the two numbers."
    )
  }
  Map(list, from = pairs$from, to = pairs$to, rate = program$current[pairs$name])
}

#' The flows of ADVAN1 to 4 and ADVAN10 to 12, as for `general_flows()`
#' @inheritParams advan_slopes
#' @noRd
usual_flows <- function(program, model) {
  central <- match("central", model$states)
  count <- length(model$states) - central + 1
  rates <- nonmem_rates[[model$trans]][count][[1]]
  if (is.null(rates) || (model$advan == "ADVAN10" && model$trans != "TRANS1")) {
    refuse_in(model$place, "{model$advan} has no {model$trans}.")
  }
  rates <- c(
    if (model$advan == "ADVAN10") alist(VM / (KM + central)) else rates,
    alist(KA)[central > 1]
  )
  for (part in rev(names(nonmem_rate_parts))) {
    rates <- lapply(rates, \(rate) do.call(substitute, list(rate, nonmem_rate_parts[part])))
  }
  value_of <- function(name) {
    name <- if (central > 1) chartr("123", "234", name) else name
    # NM-TRAN takes V1 or V2 for the sole volume of TRANS2 and TRANS3, and K10 or K20 for K.
    others <- switch(name, V = paste0("V", central), K = paste0("K", central, "0"))
    assigned_value(program, c(name, others)) %||%
      refuse_in(model$place, "{model$advan} with {model$trans} needs {ticked(name)} in `$PK`.")
  }
  values <- lapply(
    stats::setNames(nm = setdiff(unlist(lapply(rates, all.vars)), "central")),
    value_of
  )
  outer <- central + rep(seq_len(count - 1), each = 2)
  is_return <- seq_along(outer) %% 2 == 0
  from <- c(central, ifelse(is_return, outer, central), 1)
  to <- c(0, ifelse(is_return, central, outer), central)
  flow <- function(rate, from, to) {
    rate <- substituted(without_parentheses(rate), values)
    list(from = from, to = to, rate = define(program, paste0("k", from, to), rate))
  }
  Map(flow, rates, from[seq_along(rates)], to[seq_along(rates)])
}

#' An expression without calls of `(`
#' @param expr Number or language object.
#' @noRd
without_parentheses <- function(expr) {
  if (callee(expr) == "(") {
    return(without_parentheses(expr[[2]]))
  }
  if (is.call(expr)) as.call(lapply(expr, without_parentheses)) else expr
}

#' The compartments' initial amounts and the properties of their doses, as `$PK` has left them
#' @inheritParams advan_slopes
#' @return List of roots, named as the parts of the formula's states.
#' @noRd
dose_roots <- function(program, model) {
  item <- function(name) program$inputs[[name]]
  roots <- list()
  for (k in seq_along(model$states)) {
    is_dosed <- folded("&", program$is_dose, folded("==", program$dose_compartment, k + 0))
    is_coded <- function(code) folded("&", is_dosed, folded("==", item("RATE") %||% 0, code))
    variables <- c(initial = paste0("A_0(", k, ")"), f = "F", alag = "ALAG", rate = "R", dur = "D")
    variables[-1] <- paste0(variables[-1], k)
    rows <- list(call("!=", item("NEWIND"), 2), is_dosed, is_dosed, is_coded(-1), is_coded(-2))
    for (part in which(variables %in% names(program$current))) {
      name <- part_name(names(variables)[[part]], model$states[[k]])
      roots[[name]] <- list(value = program$current[[variables[[part]]]], rows = rows[[part]])
    }
  }
  # The compartments that no dose can enter need no properties.
  Filter(function(root) !identical(root$rows, 0), roots)
}

#' The compartments' derivatives, with the output compartment if the data or the code use it
#' @inheritParams advan_slopes
#' @param slopes List of expressions, one for each compartment.
#' @return List of roots, named as the parts of the formula's states.
#' @noRd
slope_roots <- function(program, model, slopes) {
  count <- length(slopes)
  codes <- program$inputs[["CMT"]] %||% 0
  if ((count + 1) %in% abs(on_data(program, codes))) {
    share <- assigned_value(program, c("F0", "FO", paste0("F", count + 1))) %||% 1
    slopes$output <- folded("*", share, folded("-", joined_by("+", slopes)))
    model$states <- c(model$states, "output")
    model$off <- c(model$off, count + 1)
  }
  for (k in as.double(model$off)) {
    # A record that is no observation turns its compartment on, and a negative number turns it off.
    turns_on <- folded(
      "&",
      folded("!=", program$inputs$EVID, 0),
      folded("==", folded("ifelse", program$is_dose, program$dose_compartment, codes), k)
    )
    turns_off <- joined_by(
      "|",
      list(
        folded("==", codes, -k),
        call("!=", program$inputs$NEWIND, 2),
        call(">=", program$inputs$EVID, 3)
      )
    )
    slopes[[k]] <- folded(
      "*",
      carried(program, turns_on, folded("|", turns_on, turns_off)),
      slopes[[k]]
    )
  }
  rows <- call("==", program$inputs$NEWIND, 2)
  stats::setNames(
    lapply(slopes, \(slope) list(value = slope, rows = rows)),
    part_name(rep("d/dt", length(slopes)), model$states)
  )
}

#' `F`: the scaled amount in the compartment that a row observes
#' @inheritParams advan_slopes
#' @noRd
scaled_amount <- function(program, model) {
  count <- length(model$states)
  codes <- folded("abs", program$inputs[["CMT"]] %||% 0)
  observed <- define(
    program,
    "observed",
    folded("ifelse", folded("==", codes, 0), model$observation + 0, codes)
  )
  seen <- sort(unique(on_data(program, observed)[on_data(program, program$is_observed) != 0]))
  if (!all(seen %in% seq_len(count + 1))) {
    return(refused_value(
      program,
      model$place,
      "the data observe a compartment that the model has not."
    ))
  }
  scaled <- function(k) {
    names <- c(paste0("S", k), "SC"[k == match("central", model$states, 0)], "S0"[k > count])
    folded("/", as.name(c(model$states, "output")[[k]]), assigned_value(program, names) %||% 1)
  }
  program$is_unseen <- joined_by(
    "&",
    lapply(seen, \(k) folded("!=", observed, k)),
    program$is_observed
  )
  choose <- function(rest, k) folded("ifelse", folded("==", observed, k), scaled(k), rest)
  define(program, "F", Reduce(choose, seen[-1], scaled(c(seen, model$observation)[[1]])))
}
