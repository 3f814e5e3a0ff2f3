//! The notation of the Rust listings. Each entry becomes code that a user could have written.

/// `fn path(argument: Type) -> Type;`
macro_rules! functions {
    ($(
        $(#[$when:meta])*
        fn $($path:ident)::+ $(<$life:lifetime>)? ($($name:ident: $type:ty),* $(,)?) $(-> $result:ty)?;
    )+) => {$(
        $(#[$when])*
        const _: () = {
            fn call$(<$life>)?($($name: $type),*) $(-> $result)? {
                $($path)::+($($name),*)
            }
        };
    )+};
}

/// `Type: Trait, Trait;`
macro_rules! types {
    ($($(#[$when:meta])* $type:ty: $($trait:path),+;)+) => {$(
        $(#[$when])*
        const _: () = {
            const fn has<T: $($trait +)+>() {}
            has::<$type>();
        };
    )+};
}

/// `Path { field: Type }`: a struct or variant that users can read, and that may gain fields.
macro_rules! readable {
    ($($($path:ident)::+ { $($field:tt: $type:ty),* })+) => {$(
        const _: () = {
            use $($path)::+ as Shape;
            $(let _ = |it| if let Shape { $field: value, .. } = it { let _: $type = value; };)*
        };
    )+};
}

/// `Path { field: Type }`: a struct or variant that users can build, so that it may gain no field.
macro_rules! buildable {
    ($($($path:ident)::+ { $($field:tt: $type:ty),* })+) => {$(
        const _: () = {
            let _ = || $($path)::+ { $($field: None::<$type>.unwrap()),* };
        };
    )+};
}

/// `Enum: Variant, Variant;`: an enum that users can match whole, so that it may gain no variant.
macro_rules! closed {
    ($($type:ty: $($variant:ident),+;)+) => {$(
        const _: () = {
            type Closed = $type;
            let _ = |it: Closed| match it {
                $(Closed::$variant { .. } => {})+
            };
        };
    )+};
}

/// The traits of a type that may cross threads.
pub(super) trait Shared: std::fmt::Debug + Send + Sync + Unpin {}
impl<T: std::fmt::Debug + Send + Sync + Unpin> Shared for T {}

/// The traits of a value that can be compared.
pub(super) trait Value: Shared + Clone + Eq {}
impl<T: Shared + Clone + Eq> Value for T {}
